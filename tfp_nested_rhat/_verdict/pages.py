"""Laying out a sentence, a table and some notes, as text and as HTML."""

import html
import math
from typing import NamedTuple


class Page(NamedTuple):
    headline: str
    rows: list[list[str]]
    """The heads come first. The first and last columns hold words, and the others numbers."""
    notes: list[str]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:-1]), row[-1]] for row in self.rows)
        return "\n".join([self.headline, *map("  ".join, cells), *self.notes])

    def as_html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        header, *body = self.rows
        # The classes keep a notebook from typesetting names that hold dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.headline)}</b></p>'
            f"<table><thead>{row(header, 'th')}</thead><tbody>{''.join(row(r, 'td') for r in body)}</tbody></table>"
            f"<p>{'<br>'.join(map(html.escape, self.notes))}</p></div>"
        )


def number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, ".3g" if style[-1] == "f" and value >= 1e9 else style)


def estimate(value: float, error: float) -> str:
    """A value and its standard error, both up to the error's second digit."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return number(value, ".6g")
    place = math.floor(math.log10(error)) - 1
    if -6 <= place <= 4:
        return f"{round(float(value), -place):.{max(-place, 0)}f} ± {round(float(error), -place):.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place if abs(value) > error else 1
    return f"{value:.{min(digits, 15)}e} ± {error:.1e}"
