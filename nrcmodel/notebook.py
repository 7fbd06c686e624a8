"""What a notebook shows of our objects."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

_LEFT = 'style="text-align: left"'


def table(headline: str, rows: Iterable[tuple[str, str]], notes: Sequence[str] = ()) -> str:
    cells = (f"<tr><th {_LEFT}>{escape(a)}</th><td {_LEFT}>{escape(b)}</td></tr>" for a, b in rows)
    paragraphs = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"<div><p><b>{escape(headline)}</b></p><table>{''.join(cells)}</table>{paragraphs}</div>"
