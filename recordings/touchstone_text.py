"""The syntax of a Touchstone file: its option line, its keywords and its rows of numbers."""

import array
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from hwsync.model.limits import MAX_BINS, MAX_ELEMENTS

_UNITS_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_CHOICES = {
    "version": ("2.0", "2.1"),
    "two-port data order": ("12_21", "21_12"),
    "matrix format": ("full", "lower", "upper"),
}
_COUNTS = ("number of ports", "number of frequencies", "number of noise frequencies")
_NOISE_COLUMNS = 5

Line = tuple[int, str]  # its number, and its text in lower case without the comment


class Fault(Exception):
    """What is wrong with a file, and the remedy, worded to follow the file's name."""


@dataclass
class Listing:
    """What a file says, with the specification's defaults.

    Attributes:
        rows: Shape (frequency, number): the frequency, then a pair for each parameter.
        normalized: Whether Y, Z, G and H are relative to the reference, as in version 1.
        reference_ohms: One for each single-ended port.
        mode_order: The entries of [Mixed-Mode Order], such as "d1,2".
    """

    rows: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    ports: int = 0
    unit_hz: float = 1e9
    parameter: str = "s"
    format: str = "ma"
    normalized: bool = True
    reference_ohms: list[complex] = field(default_factory=lambda: [50])
    matrix_format: str = "full"
    two_port_order: str | None = "21_12"
    mode_order: list[str] = field(default_factory=list)


def parse(text: str, ports_in_name: str | None) -> Listing:
    """Raise Fault unless the text can be read in only one way."""
    options, keywords, data = _sections(text)
    listing = Listing()
    _read_options(listing, options)
    for name, choices in _CHOICES.items():
        if name in keywords and keywords[name] not in choices:
            raise Fault(
                f"has [{name.title()}] {_shown(keywords[name])}, and hwsync reads "
                f"{' or '.join(choices)}. Export it again."
            )
    if keywords and "version" not in keywords:
        raise Fault(f"has [{next(iter(keywords)).title()}] but no [Version] line. Add that.")
    listing.ports = _port_count(keywords.get("number of ports", ports_in_name))
    if keywords:
        listing.normalized = False
        listing.matrix_format = keywords.get("matrix format", "full")
        listing.two_port_order = keywords.get("two-port data order")
        listing.mode_order = re.sub(r"\s*,\s*", ",", keywords.get("mixed-mode order", "")).split()
    if "reference" in keywords:
        listing.reference_ohms = list(_numbers((0, keywords["reference"])))
    elif len(listing.reference_ohms) == 1:
        listing.reference_ohms *= listing.ports
    if len(listing.reference_ohms) != listing.ports:
        raise Fault(
            f"has {len(listing.reference_ohms)} reference resistances for {listing.ports} ports. "
            "Give one for each."
        )
    if not keywords and listing.ports == 2:
        data = _without_noise(data)
    listing.rows = _rows(data, listing, in_pairs=not keywords)
    stated = keywords.get("number of frequencies", "").lstrip("0")
    if "number of frequencies" in keywords and stated != str(len(listing.rows)):
        raise Fault(
            f"has {len(listing.rows):,} frequencies, and [Number of Frequencies] says "
            f"{_shown(stated or '0')}. It is truncated or was edited: export it again."
        )
    return listing


def _lines(text: str) -> Iterator[Line]:
    informing = False
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("!")[0].strip().lower()
        if found := re.match(r"\[\s*(begin|end)[\s_]+information\s*\]", line):
            informing = found[1] == "begin"
        elif line and not informing:
            yield number, line
    if informing:
        raise Fault("has [Begin Information] but no [End Information]. Export it again.")


def _sections(text: str) -> tuple[str, dict[str, str], list[Line]]:
    """The first option line, the keywords with their arguments, and the network data."""
    options, continued, noise = None, None, False
    keywords: dict[str, str] = {}
    data: list[Line] = []
    for number, line in _lines(text):
        if line[0] == "#":
            options = line[1:] if options is None else options
        elif found := re.fullmatch(r"\[(.*?)\](.*)", line):
            name, continued = " ".join(found[1].replace("_", " ").split()), None
            if name == "end":
                break
            if name in ("network data", "noise data"):
                noise = name == "noise data"
                data += [(number, found[2])] if found[2] and not noise else []
            elif name not in (*_CHOICES, *_COUNTS, "reference", "mixed-mode order"):
                raise Fault(
                    f"has the unknown keyword [{_shown(name)}] in line {number}. "
                    "Export it as Touchstone 1 or 2."
                )
            elif name in keywords or data:
                raise Fault(f"has [{name.title()}] again or too late, in line {number}. Remove it.")
            else:
                keywords[name], continued = found[2].strip(), name
                if name == "number of ports" and keywords[name]:
                    _port_count(keywords[name])  # later keywords are read by it
        elif continued and _lacks_arguments(continued, keywords):
            keywords[continued] = f"{keywords[continued]} {line}".strip()
        elif options is None:
            break
        elif not noise:
            data.append((number, line))
    if options is None:
        raise Fault(
            "is not a Touchstone file: no option line, such as `# GHz S MA R 50`, comes before its "
            "data. Add the one that gives its unit and format."
        )
    return options, keywords, data


def _lacks_arguments(name: str, keywords: dict[str, str]) -> bool:
    listed = name in ("reference", "mixed-mode order")
    needed = _port_count(keywords.get("number of ports")) if listed else 1
    return len(keywords[name].split()) < needed


def _read_options(listing: Listing, line: str) -> None:
    """They may come in any order, and any may be left out."""
    given: list[str] = []
    ohms: list[complex] = []
    for word in re.sub(r"\br(?=\d)", "r ", line).split():
        if word in _UNITS_HZ:
            key, listing.unit_hz = "unit", _UNITS_HZ[word]
        elif word in ("s", "y", "z", "g", "h"):
            key, listing.parameter = "parameter", word
        elif word in ("db", "ma", "ri"):
            key, listing.format = "format", word
        elif word == "r":
            key = "reference"
        else:
            try:
                if given[-1:] != ["reference"]:
                    raise ValueError
                ohms.append(complex(word))
            except ValueError:
                raise Fault(
                    f"has the unknown option {_shown(word)!r}. "
                    "Write the option line as in `# GHz S MA R 50`."
                ) from None
            continue
        if key in given:
            raise Fault(f"gives its {key} twice in the option line. Remove the wrong one.")
        given.append(key)
    listing.reference_ohms = ohms or listing.reference_ohms


def _port_count(stated: str | None) -> int:
    if stated is None:
        raise Fault(
            "does not say how many ports it has. Put the count in its name, as in .s4p, or in "
            "version 2 give [Number of Ports] first."
        )
    if not (re.fullmatch(r"[0-9]{1,8}", stated) and 1 <= int(stated) <= MAX_ELEMENTS):
        raise Fault(f"claims {_shown(stated)} ports; the limit is 1 to {MAX_ELEMENTS}.")
    return int(stated)


def _without_noise(data: list[Line]) -> list[Line]:
    """A two-port of version 1 may end in noise data: five numbers a line, with no keyword."""
    end = len(data)
    while end and len(data[end - 1][1].split()) == _NOISE_COLUMNS:
        end -= 1
    if end == len(data) - 1:
        # One such line may be a row that was cut short. Noise starts within a rising sweep.
        swept = [_numbers(line)[0] for line in data[:end] if len(line[1].split()) % 2]
        if not (swept and swept == sorted(swept) and _numbers(data[end])[0] <= swept[-1]):
            return data
    return data[:end] or data


def _rows(data: list[Line], listing: Listing, in_pairs: bool) -> np.ndarray:
    """Each frequency starts a line. With `in_pairs`, no line ends within a pair of numbers."""
    ports = listing.ports
    width = 1 + (2 * ports**2 if listing.matrix_format == "full" else ports * (ports + 1))
    values = array.array("d")
    for line in data:
        numbers = _numbers(line)
        filled = len(values) % width + len(numbers)
        if filled > width or (in_pairs and filled % 2 == 0 and line is not data[-1]):
            raise Fault(
                f"has {len(numbers)} numbers in line {line[0]}, which does not fit {ports} port(s) "
                f"and their {width} numbers a frequency. Check the port count, as in .s4p."
            )
        values.extend(numbers)
        if len(values) > MAX_BINS * width:
            raise Fault(f"has more frequencies than the limit of {MAX_BINS:,}. Export fewer.")
    if not values:
        raise Fault("has no data. Export it again.")
    if rest := len(values) % width:
        raise Fault(
            f"is truncated: its last frequency has too few numbers, {rest} of the {width} for "
            f"{ports} port(s). Export it again, and keep the port count in its name, as in .s4p."
        )
    return np.frombuffer(values).reshape(-1, width)


def _numbers(line: Line) -> list[float]:
    numbers = []
    for word in line[1].split():
        try:
            numbers.append(float(word.replace("_", "?")))
        except ValueError:
            where = f"line {line[0]}" if line[0] else "[Reference]"
            remedy = "Export it again."
            if "," in word or ";" in word:
                remedy = "Export it with decimal points, not commas, and spaces between numbers."
            raise Fault(f"has {_shown(word)!r} in {where}, which is no number. {remedy}") from None
    return numbers


def _shown(text: str) -> str:
    return ascii(text[:40])[1:-1]
