"""Labelled lines and bounds as people read them, in a terminal and in a notebook."""

import decimal
import math
from collections.abc import Sequence
from html import escape

_DIGITS = 9
_MOST_ROWS, _MOST_CHARACTERS = 20, 600  # In a notebook, which stores all that it shows.
_CELL = "text-align: left; vertical-align: top"


def text_table(headline: str, rows: Sequence[tuple[str, str]], sentence: str = "") -> str:
    lines = [f"  {label:<9} {text}" for label, text in rows]
    return "\n".join([headline, *([f"  {sentence}"] if sentence else []), *lines])


def html_table(headline: str, rows: Sequence[Sequence[str]], sentence: str = "") -> str:
    """Each row begins with its label. All text is escaped, and long text is cut short."""
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_MOST_ROWS], ("…", f"{len(rows) - _MOST_ROWS:,} more")]
    body = "".join(
        f'<tr><th style="{_CELL}">{_html(label)}</th>'
        + "".join(f'<td style="{_CELL}">{_html(text)}</td>' for text in texts)
        + "</tr>"
        for label, *texts in rows
    )
    # These classes keep a notebook from reading text between dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{_html(headline)}</strong><br>'
        f"{_html(sentence)}</p><table>{body}</table></div>"
    )


def outwards(lower: float, upper: float) -> tuple[str, str]:
    """Two bounds in a few digits, rounded so that the printed ones hold too."""
    return _rounded(lower, decimal.ROUND_FLOOR), _rounded(upper, decimal.ROUND_CEILING)


def _rounded(value: float, rounding: str) -> str:
    if math.isinf(value):
        return str(value)
    return f"{decimal.Context(_DIGITS, rounding).create_decimal_from_float(value):g}"


def _html(text: str) -> str:
    return escape(text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]} …")
