"""Results as a Markdown table."""

from collections.abc import Sequence
from typing import Any

_JSON_ONLY = "timed", "regrets"


def _cell(value: Any, precise: bool = False) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_cell(part)}" for key, part in value.items())
    if isinstance(value, list):
        return "–".join(map(_cell, value))
    if isinstance(value, float):
        if precise:
            return f"{value:.6f}"
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def markdown(rows: Sequence[dict[str, Any]]) -> str:
    rows = [{key: row[key] for key in row if key not in _JSON_ONLY} for row in rows]
    cells = [[_cell(value, key.endswith("value")) for key, value in row.items()] for row in rows]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *cells]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
