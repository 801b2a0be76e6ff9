"""Nested keys and values as a short HTML table, for a notebook to show."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_MOST_ROWS = 30
_MOST_ENTRIES = 4


def table_html(table: Mapping[str, Any]) -> str:
    """A row for each key. A table of tables, such as the apertures, gets a column for each key."""
    inner = list(table.values())
    if inner and all(isinstance(each, Mapping) for each in inner):
        keys = list(dict.fromkeys(key for each in inner for key in each))
        rows = [[name, *(each.get(key) for key in keys)] for name, each in table.items()]
        return rows_html(["", *keys], rows)
    return rows_html([], [[key, value] for key, value in table.items()], nested=True)


def rows_html(header: Sequence[str], rows: Sequence[Sequence[Any]], nested: bool = False) -> str:
    """The first rows, with all text escaped. A short row stretches its last cell."""

    def row(values: Sequence[Any]) -> str:
        spans = [1] * (len(values) - 1) + [max(1, len(header) - len(values) + 1)]
        return _row("td", (_cell(value, nested) for value in values), spans)

    lines = [_row("th", map(html.escape, header), [1] * len(header))] if header else []
    lines += map(row, rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        lines.append(row([f"and {len(rows) - _MOST_ROWS} more rows"]))
    return f"<table>{''.join(lines)}</table>"


def _row(tag: str, cells: Iterable[str], spans: Sequence[int]) -> str:
    parts = (
        f'<{tag} colspan="{span}" style="text-align: left">{cell}</{tag}>'
        for cell, span in zip(cells, spans, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"


def _cell(value: Any, nested: bool) -> str:
    return table_html(value) if nested and isinstance(value, Mapping) else html.escape(_text(value))


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        if len(value) > _MOST_ENTRIES:
            return f"[{len(value)} entries]"
        return f"[{', '.join(map(_text, value))}]"
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
