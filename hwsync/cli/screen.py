"""Laying a result out in the columns and lines that the terminal has."""

import textwrap
from collections.abc import Callable, Collection, Iterable, Sequence

from rich.cells import cell_len
from rich.text import Text

from hwsync.api.results import Result
from hwsync.cli import terminal
from hwsync.report import rows
from hwsync.report.accuracy import Tally
from hwsync.report.remarks import remarks, snr_remark

_STATUS_STYLES = {"ok": "green", "ambiguous": "yellow", "poor_fit": "red", "undetermined": "red"}
# Wide enough for the usual values, so that the tables of successive snapshots line up.
_LEAST_WIDTHS = (13, 23, 21, 10)
# Decimals, the gap between columns, and whether names get lines of their own; the roomiest first.
_LAYOUTS = ((4, 2, False), (4, 1, False), (3, 1, False), (3, 1, True), (2, 1, False), (2, 1, True))
# The rows that give way on a short screen, in this order. Where the screen scrolls, only the first.
_EXTRAS, _DETAILS = ("range", "rate", "error"), ("phase", "uncertainty")


def result_screen(result: Result, width: int, height: int | None, *, scrolls: bool = True) -> Text:
    """The tables and remarks of one result, in at most `height` lines if that can be done.

    Args:
        scrolls: Lines beyond the height can still be read, so only extras may be left out.
    """
    whole = lines = _result_lines(result, width, ())
    shown = {row.label for row in rows.estimate_rows(result.estimate, result.truth)}
    spare = [label for label in _EXTRAS + (() if scrolls else _DETAILS) if label in shown]
    for count in range(1, len(spare) + 1):
        if height is not None and len(lines) > height:
            lines = _result_lines(result, width, spare[:count])
    if height is not None and len(lines) > height:
        more = Text(f"{len(lines) - height + 1} more lines need a taller window.", "dim")
        lines = whole if scrolls else [*lines[: height - 1], more]
    return Text("\n").join(lines)


def tally_screen(tally: Tally, width: int) -> Text:
    """The summary of many snapshots."""
    title = Text(f"All {tally.snapshots} snapshots ({rows.TALLY_CAPTION})", "bold")
    table = _table(rows.TALLY_HEADER, lambda _: rows.tally_rows(tally), width)
    return Text("\n").join([title, *table])


def _result_lines(result: Result, width: int, left_out: Collection[str]) -> list[Text]:
    estimate = result.estimate

    def kept(body: Iterable[rows.Row]) -> list[rows.Row]:
        return [row for row in body if row.label not in left_out]

    title = Text.assemble((terminal.safe(result.title), "bold"))
    if left_out:
        title.append(f" (no room for {', '.join(left_out)})", "dim")
        title.truncate(width)
    lines = [title]
    lines += _table(
        rows.HEADER, lambda n: kept(rows.estimate_rows(estimate, result.truth, decimals=n)), width
    )
    if links := kept(rows.link_rows(rows.links_without_position(estimate))):
        lines += _table(rows.LINK_HEADER, lambda _: links, width)
    sentences = [(snr_remark(estimate), "dim"), *((each, "yellow") for each in remarks(estimate))]
    for sentence, style in sentences:
        lines += [Text(line, style) for line in _wrapped(terminal.safe(sentence or ""), width)]
    return lines


def _wrapped(sentence: str, width: int) -> list[str]:
    """Names and flags keep their hyphens, and wide characters count twice."""
    for room in range(width, 0, -1):
        lines = textwrap.wrap(sentence, room, break_on_hyphens=False)
        if all(cell_len(line) <= width for line in lines):
            break
    return lines


def _table(
    header: Sequence[str], body: Callable[[int], Iterable[rows.Row]], width: int
) -> list[Text]:
    """The roomiest layout that fits. `body(decimals)` gives the rows."""
    for decimals, gap, names_apart in _LAYOUTS:
        least = _LEAST_WIDTHS if gap == 2 else (0,) * len(_LEAST_WIDTHS)
        lines = _lines(header, list(body(decimals)), width, gap, least, names_apart)
        if max(line.cell_len for line in lines) <= width:
            break
    return lines


def _lines(
    header: Sequence[str],
    body: Sequence[rows.Row],
    width: int,
    gap: int,
    least: Sequence[int],
    names_apart: bool,
) -> list[Text]:
    """Name and status share the first column, with the labels of the further rows."""
    longest = 0 if names_apart else max((cell_len(terminal.safe(r.name)) for r in body), default=0)
    table = [(Text(header[0], "dim"), [Text(title, "dim") for title in header[2:]])]
    for row in body:
        name = Text(terminal.safe(row.name))
        if row.name and names_apart:
            table += [(part, []) for part in name.divide(range(width // 2, len(name), width // 2))]
            name = Text()
        elif row.name and row.label:
            name.pad_right(longest - name.cell_len)
        label = Text.assemble((row.label, _STATUS_STYLES.get(row.label, "dim")))
        first = Text.assemble(name, "  ", label) if row.label else name
        table.append((first, [Text(terminal.safe(cell)) for cell in row.cells]))

    # A cell runs on into an empty neighbour, and the last of a line runs on too.
    starts, full = [0], [[first, *cells] for first, cells in table]
    for column in range(len(header) - 2):
        bounded = (line[column] for line in full if any(line[column + 1 : column + 2]))
        starts.append(starts[-1] + gap + max(least[column], *(each.cell_len for each in bounded)))

    lines = []
    for first, cells in table:
        line = Text.assemble(first)
        if len(cells) == 1:
            parts = _wrapped(cells[0].plain, max(width - starts[1], 30)) or [""]
            lines.append(Text.assemble(line, " " * (starts[1] - line.cell_len), parts[0]))
            lines += [Text(" " * starts[1] + part) for part in parts[1:]]
            continue
        for start, cell in zip(starts[1:], cells, strict=False):
            line = Text.assemble(line, " " * (start - line.cell_len), cell)
        lines.append(line)
    for line in lines:
        line.rstrip()
    return lines
