"""Every constant of the default method that the equations do not fix, each with its origin.

"Prior" is a belief about labs that the data can overrule. "Rate" follows from a stated probability.
"Policy" decides a status. "Budget" trades time against thoroughness. "Fitted" was chosen on
simulated rooms, with other seeds than those of the published figures.
"""

# The scene
OPEN_REACH_M = 15.0  # policy: the least that an open bound is searched past the known positions
ECHO_REACH_M = 20.0  # prior: how much longer than the direct path a reflection is indoors
FARTHEST_DELAY_M = 300.0  # budget: searched when nothing bounds a delay
BEHIND_COST = 10.0  # prior: nats that a "front" array gives up for a peer behind it
FACING_AWAY_COST = (
    12.0  # prior: the most for all its peers together, since the pattern may be wrong
)
BEHIND_RAMP = 0.1  # prior: the cosine over which that sets in, since end-fire says nothing
OUTSIDE_COST = 12.0  # prior: nats for bounds that are simply wrong
FAR_OUTSIDE_COST = 60.0  # prior: further nats for each scene size by which they would have to be
LONG_LINK_COST = 6.0  # prior: most nats for a long link in a network that links neighbours only

# A link's paths
PAIRING_LOG_LIKELIHOOD = 18.0  # rate: noise reaches it once in a million over 64 lags
NEAR_FIELD_RAD = 0.6  # RMS curvature phase at which a plane wave loses 1.5 dB
NEAR_FIELD_UNTIMED_RAD = 0.07  # the same where curvature is the only measure of range; 4 deg
LEAST_NOISE = 1e-11  # rounding, as a share of the channel's power
FALSE_PATHS = 0.003  # rate: per search of pure noise
ECHOES_BEGET = 6.0  # prior: nats in favour of a further echo where there is one
PATH_KEPT_SNR = 5.0  # rate: a path that adds less is dropped; well under the detection threshold
MOST_PARAMETERS_SHARE = 0.5  # budget: of a channel's real numbers
PATH_PRIOR_RAD = 1.5  # prior: RMS phase by which a fitted path may be off; most of a main lobe
PATH_PRIOR_POWER = 0.1  # prior: of an echo, as a share of the channel's
FIRST_PATHS, FIRST_FAINTEST = 6, 0.02  # budget: before geometry and hardware are known
MOST_PATHS, FAINTEST_ECHO = 28, 3e-5  # budget: afterwards
DETECTION_ROUNDS, STEPS_PER_ROUND, FINAL_STEPS = 8, 3, 20  # budget
PATHS_PER_ROUND = 12  # budget
SETTLED_NATS = 30.0, 0.3  # budget: left to gain by many paths together, and by the first of them
RESOLVING = 100.0  # budget: product of the five phase spreads from which one search is enough
FEW_PATHS = 5  # budget: up to which each round converges
MOST_PEAKS = 10  # budget: candidates for a link's direct path
RIVAL_PEAK_GAP = 15.0  # budget: nats behind the best peak up to which another is kept
SCAN_BUDGET = 1.5e8  # budget: phasors for the near-field search of one aperture

# Which path is direct
BLOCKED_ALONE, BLOCKED_AMONG_ECHOES = 1e-3, 0.1  # prior: that a link's direct path is absent
DIRECT_POWER_LAW = 1.5  # prior: a path is the direct one in proportion to this power of its power
NEAR_FIELD_SQUINT_RAD = 0.3  # prior: RMS phase by which a wide array's survey turns its beam
AMPLITUDE_SPREAD = 0.15  # fitted, on measured Wi-Fi: of one source's weak near-field direct paths
PRECURSOR_SHARE = 1e-3  # prior: power, relative to a path, of a fitting artefact ahead of it
UNRESOLVED_SHARE = (
    0.25  # fitted: variance from echoes that were not fitted, over that from the residual
)
CROWDED_SHARE = 5.0  # fitted: the same in addition, where neither band nor beams resolve an echo
UNCROWDED_PAIRS = 128  # fitted: element pairs whose beams halve that share
HIDDEN_ECHOES = 180.0  # fitted: bounds per unit of that share, times the element pairs
NEAR_ECHO_M = 2.5  # prior: the excess length over which a room's strong echoes spread
COMMON_MULTIPATH = 4.0  # fitted, on measured Wi-Fi: variance that near-field links share
GRAZING_RAD = 1.8  # an echo within this RMS phase of the direct path is in its main lobe
GRAZING_SHARES = 0.04, 0.3  # fitted: of its shift that stays, where it is fitted and where hidden
MULTIPATH_DEGREES = 5.0  # prior: of the Student-t for links among echoes

# The search, before any scale is learnt: errors that are usual in a lab
COARSE_DELAY_M, COARSE_COSINE = 0.04, 0.02  # prior: what uncalibrated antennas leave
COARSE_ECHO_RAD = 0.15  # fitted: RMS phase by which a rough fit among echoes is off
COARSE_BEHIND_SHARE = 0.4  # budget: of BEHIND_COST, so that arrays which face away are still found
COARSE_DEGREES = 4.0  # prior: of the Student-t

# Particle belief propagation
KERNEL_SHARE, KERNEL_RAD = 1 / 16, 0.25  # budget: a kernel's width, of the scene and in angle
SEEDS, PARTICLES, MOST_KERNELS = 48, 160, 40  # budget: for each update of a belief
SHOWN_PARTICLES = 8000  # budget: of a reported belief
MOST_SWEEPS = 4  # budget
KEPT_GAP = 30.0  # budget: nats behind the best up to which a mode is carried
MOST_MODES = 24  # budget: joint modes that Gauss-Newton steps finish
MOST_UNFOLDINGS = 8  # budget: searches of the mirrored parts of a large network
MOST_HOPS = 4  # budget: about their edges
STRAINED = 11.0  # rate: chi-squared of a link on such an edge; usual errors give it once in 20
WHOLE_GRAPH = 12  # budget: unknown apertures up to which every mode is solved as a whole

# Learning the scales
EVIDENT = 5.0  # rate: nats for an error of the elements; chance gives it once in a thousand
USUAL_COUNT = 4.0  # prior: for how many parameters the other apertures' scale counts
COUPLING_WAVELENGTHS = 2.2  # prior: beyond this, elements do not couple
MOST_LEARNT_ELEMENTS = 256  # budget: of one array
MOST_LEARNING_FACTORS = 48  # budget: the scales of a larger graph come from a part of it
SCALE_SAMPLES = 1500  # budget: Metropolis steps
SCALE_QUANTILE = 0.8  # policy: of a scale's posterior; above a half, so rival causes both count
IDEAL_ODDS = 5.0  # prior: in favour of no error at all, beyond the causes being absent one by one
PLAINLY_CLEAN = 0.1  # budget: tail probability of the residual above which all scales are zero

# Sampling a mode
CHAINS, GIBBS_SWEEPS, STEPS_PER_DRAW = 64, 5, 3  # budget
REWEIGHTINGS = 12  # budget: of the draws' robust scatter

# Statuses
RIVAL_GAP = 4.5  # rate: nats within which another mode makes an estimate ambiguous; odds of 1 to 90
FLATNESS = 0.02, 0.1  # policy: thickness over width of a layout in one plane; and by a floor
DISTINCT = 25.0  # rate: chi-squared from which another mode is another solution; 0.1% in 7
NO_SIGNAL = -4.0  # prior: nats against pure noise down to which a lone link's best peak is given
SURE_OF_SIGNAL = 2.0  # policy: the same that "ok" needs
OPEN_SHARE, OPEN_ROTATION_RAD = 1 / 6, 0.4  # policy: spreads from which a quantity is open
GROSS_SURVEY_M, GROSS_DELAY_M, GROSS_PHASE_RAD = 0.02, 0.15, 0.35  # policy: "poor_fit" beyond
LEAST_RICE_FACTOR = 0.2  # policy: under it, the strongest path is as often an echo as not
GROSS_COSINE = 0.1  # policy: the same for directions
FALSE_ALARMS = 1e-4  # rate: of each test that names a cause

# Tracking
SEARCH_EVERY = 64  # budget: snapshots, so that faint echoes and better solutions do not go unseen
DEEPEN_EVERY = 8  # budget: snapshots after which new echoes and element errors are sought anyway
GROWN_SIGMAS = 3.0  # rate: of a residual's growth that calls for that; once in 700 links by chance

# Carrier phase
MERGED_PHASE_RAD = 0.017  # prior: from echoes too near the direct path to show in any residual
MOST_WRONG_CYCLES = 1e-2  # rate: of rounding, before the data are looked at
LEAST_CYCLE_ODDS = 1e6  # rate: of the best integers against the next
ODDS_AGAINST_RANDOM, ODDS_AGAINST_CHAINS = 1e4, 1e2  # rate: that unvouched phases must show
PHASE_ERROR_RAD = 0.17  # policy: the most that phases may be off beyond their noise; 10 deg
UNVOUCHED_PHASE_ERROR_RAD = 0.05  # policy: the same where wide errors would weaken that proof
PHASE_ERROR_CHANCE = 0.1  # prior: that they are off at all
HEAVY_TAILS = 3.0  # rate: variance ratio of a Student-t and a Gaussian with equal far tails
