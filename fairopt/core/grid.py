"""A small table that renders as text, HTML or CSV, and keeps users' text as text in each."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fairopt.data.labels import label_text, reading_order
from fairopt.data.types import Label


def figure(value: Any) -> str:
    """A number to five or six significant digits; anything else as it is."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if value.is_integer() and abs(value) < 1e9:
        return str(int(value))
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.5g}"


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e]", lambda m: ascii(m[0])[1:-1], text)


def inert(cell: Any) -> Any:
    """Mark text that a spreadsheet would run as a formula."""
    return "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


@dataclass(frozen=True)
class Grid:
    """The first `names` columns hold text and are set flush left."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    names: int = 1

    @classmethod
    def by_group(cls, labels: Sequence[Label], columns: dict[str, Sequence[Any]]) -> Grid:
        rows = [
            [label_text(labels[i]), *(column[i] for column in columns.values())]
            for i in reading_order(labels)
        ]
        return cls(["group", *columns], rows)

    def text(self) -> str:
        lines = [[printable(figure(cell)) for cell in row] for row in (self.headers, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])

        def padded(cell: str, column: int) -> str:
            space = " " * (widths[column] - _width(cell))
            return cell + space if column < self.names else space + cell

        return "\n".join("  ".join(map(padded, row, range(len(row)))).rstrip() for row in lines)

    def html(self) -> str:
        def line(row: Sequence[Any], tag: str) -> str:
            sides = ("left" if column < self.names else "right" for column in range(len(row)))
            cells = (
                f'<{tag} class="{side}" style="text-align:{side}">'
                f"{html.escape(figure(cell))}</{tag}>"
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line(row, "td") for row in self.rows)
        # The classes stop a notebook from typesetting a label such as $a_$.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line(self.headers, "th")}'
            f"</thead><tbody>\n{body}\n</tbody></table>"
        )

    def csv(self) -> str:
        out = io.StringIO()
        rows = ([*map(inert, row)] for row in (self.headers, *self.rows))
        csv.writer(out, lineterminator="\n").writerows(rows)
        return out.getvalue()


def render(parts: Sequence[Grid | str]) -> str:
    return "\n\n".join(p.text() if isinstance(p, Grid) else printable(p) for p in parts)


class Printed:
    """A result that shows itself, in a terminal or a notebook, as grids and sentences."""

    def parts(self) -> list[Grid | str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return render(self.parts())

    def _repr_html_(self) -> str:
        paragraph = '<p class="tex2jax_ignore mathjax_ignore">{}</p>'.format
        return "\n".join(
            p.html() if isinstance(p, Grid) else paragraph(html.escape(p)) for p in self.parts()
        )
