"""A self-contained HTML page of tables and plotly figures."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

from hwsync._version import __version__

# A plotly Figure, or the dictionary of one: {"data": [...], "layout": {...}}. With "small", a
# dictionary takes a quarter of a row.
Figure = Any

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#5c6875")
_AXIS = {"gridcolor": "#e8ebef", "linecolor": "#b8c0ca", "zeroline": False, "automargin": True}
_AXIS |= {"exponentformat": "power", "title": {"standoff": 8}}
_FONT = 'system-ui, "Segoe UI", Helvetica, Arial, sans-serif'
TEMPLATE = {
    "layout": {
        "font": {"family": _FONT, "size": 12, "color": "#1f2933"},
        "title": {"font": {"size": 14}, "x": 0, "xref": "paper"},
        "colorway": COLOURS,
        "margin": {"l": 56, "r": 20, "t": 40, "b": 44},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
    }
}

# The browser itself then refuses to fetch anything. WebGL plots compile code, hence 'unsafe-eval'.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'unsafe-inline'; img-src data: blob:"
)


@dataclass(frozen=True)
class Cell:
    """Text with a class of page.css: a status, "muted" or "prose"."""

    text: str
    style: str


@dataclass(frozen=True)
class Table:
    """Text in columns. A row shorter than the header stretches its last cell.

    Two tables that are `half` stand side by side.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    half: bool = False


@dataclass(frozen=True)
class Choice:
    """A drop-down list that shows one group of figures at a time, `columns` to a row."""

    prompt: str
    groups: Mapping[str, Sequence[Figure]]
    columns: int = 3


class Section:
    """A heading, a caption and parts: tables, choices, figures and sentences.

    Figures that follow each other stand side by side. All text is escaped, except inside
    figures: there, pass names through `label`.
    """

    def __init__(self, title: str, caption: str, *parts: Table | Choice | Figure | str) -> None:
        self.title, self.caption, self.parts = title, caption, parts


def label(name: str) -> str:
    """A user's name as plain text for a figure, where plotly reads tags and %{templates}."""
    return html.escape(name, quote=False).replace("%", "&#37;")


def render_page(title: str, sections: Iterable[Section], subtitle: str = "") -> str:
    """The whole page, with plotly inside it."""
    from plotly.offline import get_plotlyjs

    files = resources.files(__package__)
    style, script = ((files / name).read_text("utf-8") for name in ("page.css", "page.js"))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
<title>{_text(title)}</title>
<style>{style}</style>
</head>
<body>
<header><h1>{_text(title)}</h1><p>{_text(subtitle)}</p></header>
<main>{"".join(map(_section, sections))}</main>
<footer>hwsync {__version__}</footer>
<script>{get_plotlyjs()}</script>
<script>const template = {json.dumps(TEMPLATE)};</script>
<script>{script}</script>
</body>
</html>
"""


def render_parts(parts: Iterable[Table | Choice | Figure | str]) -> str:
    """The HTML of a section's parts."""
    return "".join(map(_part, parts))


def _text(value: object) -> str:
    # File names can hold bytes that are not text.
    return html.escape(str(value).encode("utf-8", "backslashreplace").decode())


def _section(section: Section) -> str:
    heading = f'<h2>{_text(section.title)}</h2><p class="caption">{_text(section.caption)}</p>'
    return f"<section>{heading}{render_parts(section.parts)}</section>\n"


def _part(part: Table | Choice | Figure | str) -> str:
    if isinstance(part, str):
        return f'<p class="remark">{_text(part)}</p>'
    if isinstance(part, Table):
        return _table(part)
    if isinstance(part, Choice):
        return _choice(part)
    return _figure(part)


def _table(table: Table) -> str:
    def cell(value: object, span: int) -> str:
        value = value if isinstance(value, Cell) else Cell(str(value), "plain")
        return f'<td colspan="{span}"><span class="{value.style}">{_text(value.text)}</span></td>'

    def row(values: Sequence[object]) -> str:
        spans = [1] * (len(values) - 1) + [len(table.header) - len(values) + 1]
        return f"<tr>{''.join(map(cell, values, spans))}</tr>"

    header = "".join(f"<th>{_text(name)}</th>" for name in table.header)
    body = "\n".join(map(row, table.rows))
    style = "table half" if table.half else "table"
    return f'<div class="{style}"><table><tr>{header}</tr>\n{body}</table></div>'


def _choice(choice: Choice) -> str:
    options = "".join(f"<option>{_text(name)}</option>" for name in choice.groups)
    groups = "".join(
        f'<div class="group of-{choice.columns}" hidden>{"".join(map(_figure, figures))}</div>'
        for figures in choice.groups.values()
    )
    picker = f"<label>{_text(choice.prompt)} <select>{options}</select></label>"
    return f'<div class="choice">{picker}{groups}</div>'


def _figure(figure: Figure) -> str:
    from plotly.io.json import to_json_plotly

    data = to_json_plotly(figure).replace("<", "\\u003c")
    style = ' class="small"' if isinstance(figure, dict) and figure.get("small") else ""
    return f'<figure{style}><script type="application/json">{data}</script><div></div></figure>\n'
