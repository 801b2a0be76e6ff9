"""Setups as callers give them: a file, a `Setup`, or a mapping with the file's keys."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from hwsync.model.errors import InputError
from hwsync.model.setup import Setup
from hwsync.model.setup_file import setup_from_table
from hwsync.model.shorthands import SHORTHANDS
from hwsync.model.table_faults import as_parsed
from hwsync.recordings.antenna_files import load_setup, with_antenna_data
from hwsync.recordings.output import safe_output

SetupLike = Setup | str | PathLike[str] | Mapping[str, Any]


def as_setup(setup: SetupLike) -> Setup:
    """The checked setup, in whichever form it came."""
    if isinstance(setup, Setup):
        return with_antenna_data(setup)
    if isinstance(setup, Mapping):
        return with_antenna_data(_checked(as_parsed(setup)))
    if isinstance(setup, str | PathLike):
        return load_setup(setup)
    raise InputError(
        f"The setup is given as {type(setup).__name__}. Give a path, a Setup or a dictionary."
    )


def change_setup(setup: SetupLike, changes: Mapping[str, Any]) -> Setup:
    """A checked copy of `setup` with other values.

    Args:
        changes: Nested as the file is, as in `{"apertures": {"B2": {"position_m": [0, 1, 0]}}}`.
            Tables are merged, and None removes a key.
    """
    table = _merged(_table(old := as_setup(setup)), as_parsed(changes))
    new = _checked(table)

    def source_of(each: Setup, design: str) -> object:
        arrays = [one.array for one in each.apertures.values() if one.antenna == design]
        return each.carrier_hz, each.antennas.get(design), arrays[:1]

    for design in new.antennas:
        if source_of(new, design) != source_of(old, design):
            table["antennas"][design].pop("data", None)  # its files are read again
    return as_setup(table)


def save_setup(setup: SetupLike, output: str | PathLike[str], *, force: bool = False) -> Path:
    """Write a setup as TOML, without comments, and return the path.

    Args:
        force: Replace `output` if it exists.
    """
    # Checked anew, since pydantic's model_copy checks nothing.
    table = _table(_checked(_table(as_setup(setup))))
    for antenna in table.get("antennas", {}).values():
        antenna.pop("data", None)  # the table names the files that it came from
    text = tomli_w.dumps(table)
    with safe_output(output, force=force) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return Path(output)


def _checked(table: dict[str, Any]) -> Setup:
    return setup_from_table(table, "the setup", Path.cwd())


def _table(setup: Setup) -> dict[str, Any]:
    keys = setup.model_dump(exclude_defaults=True, exclude_none=True, by_alias=True, warnings=False)
    return as_parsed(keys)


def _merged(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    replaced = {key for short in changes for key in SHORTHANDS.get(short, ())}
    merged = {key: value for key, value in table.items() if key not in replaced}
    for key, value in changes.items():
        if isinstance(value, dict):
            old = merged.get(key)
            merged[key] = _merged(old if isinstance(old, dict) else {}, value)
        elif value is None and key in merged:
            del merged[key]
        else:
            merged[key] = value  # also a None under a mistyped key, which the check then names
    return merged


def setup_files(setup: SetupLike | None) -> list[Path]:
    """The setup's file, if it came as one."""
    return [Path(setup)] if isinstance(setup, str | PathLike) else []


def check_replacement(new: Setup, stored: Setup, given: SetupLike | None, recording: Path) -> None:
    """Refuse a setup that describes other equipment than that which made `recording`."""
    source = next(iter(setup_files(given)), "the setup")
    if new.carrier_hz != stored.carrier_hz:
        raise InputError(
            f"{source} has carrier_hz = {new.carrier_hz:.10g}, and {recording} was made at "
            f"{stored.carrier_hz:.10g}. Give that value, or import the channels again."
        )
    for name in stored.apertures:
        if name not in new.apertures:
            raise InputError(
                f"{source} lacks the aperture {name}, which {recording} has. Keep the names "
                f"of the recording: {', '.join(list(stored.apertures)[:20])}."
            )
        if new.element_count(name) != stored.element_count(name):
            raise InputError(
                f"{source} gives {name} {new.element_count(name)} element(s), and in {recording} "
                f"it has {stored.element_count(name)}. Their places may change, but not their "
                "number."
            )


def for_capture(given: SetupLike, stored: Setup, recording: Path) -> Setup:
    """The setup `given` for a raw file, with the capture's radios where it names none."""
    new = as_setup(given)
    check_replacement(new, stored, given, recording)
    source = next(iter(setup_files(given)), "the setup")
    if added := [name for name in new.apertures if name not in stored.apertures]:
        raise InputError(
            f"{source} has the aperture {added[0]}, which {recording} lacks. Remove it."
        )
    apertures = {
        name: new.apertures[name].model_copy(
            update={"radio": new.apertures[name].radio or old.radio}
        )
        for name, old in stored.apertures.items()
    }
    absent = {"pilots", "capture", "reference"} - new.model_fields_set
    new = new.model_copy(
        update={key: getattr(stored, key) for key in absent} | {"apertures": apertures}
    )
    then, now = _as_recorded(stored), _as_recorded(new)
    for key in then:
        if then[key] != now[key]:
            raise InputError(
                f"{source} changes {key}, which shaped the samples in {recording}. Put it back, "
                "or capture again."
            )
    return new


def _as_recorded(setup: Setup) -> dict[str, Any]:
    """The parts of a setup that took effect while capturing."""
    reference = setup.reference
    parts: dict[str, Any] = {
        "[pilots]": setup.pilots,
        "reference.kind": reference.kind,
        "reference.repeats": reference.repeats,
        "reference.cables": {name: Path(file).name for name, file in reference.cables.items()},
    }
    for name, aperture in setup.apertures.items():
        radio = aperture.radio
        states = radio and radio.switch and [len(state) for state in radio.switch.elements]
        parts[f"the radio of {name}"] = radio and (radio.mixer, radio.reference_channel, states)
    return parts
