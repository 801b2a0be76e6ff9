"""The largest inputs that hwsync accepts. Each is checked before anything is allocated."""

MAX_SETUP_BYTES = 16 * 2**20
MAX_NAME_CHARACTERS = 100
MAX_APERTURES = 1024
MAX_ELEMENTS = 4096  # of one aperture
MAX_BINS = 2**17  # the longest network analyser sweeps have 100,001 points
MAX_LINK_ENTRIES = 2**26  # bins x rx elements x tx elements
MAX_SNAPSHOT_BYTES = 4 * 2**30
MAX_SNAPSHOTS = 10**8
MAX_TEXT_BYTES = 256 * 2**20  # a Touchstone file, or any text inside a recording

# The lower end is what tells a frequency typed in GHz or MHz from one in Hz.
MIN_FREQUENCY_HZ = 1e6
MAX_FREQUENCY_HZ = 1e13
MAX_DISTANCE_M = 1e7  # leaves room for map coordinates
MAX_ELEMENT_OFFSET_M = 1e3  # from the origin of its array
MAX_CLOCK_OFFSET_S = 1e10
