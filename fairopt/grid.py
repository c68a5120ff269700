"""The parts of a report. They render as text, HTML or CSV, and keep users' text as text in each."""

from __future__ import annotations

import csv
import html
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import SimpleNamespace
from typing import Any, TypeAlias

from fairopt.data.labels import label_text, reading_order
from fairopt.data.types import Array, Label
from fairopt.errors import Warned

#: These classes stop a notebook from typesetting a label such as $a_$ as mathematics.
NOT_MATH = "tex2jax_ignore mathjax_ignore"


def figure(value: Any) -> str:
    """A number to five or six significant digits, nothing for None or NaN, and text as it is."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if math.isnan(value):
        return ""
    if value.is_integer() and abs(value) < 1e9:
        return str(int(value))
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.5g}"


def percent(share: float) -> str:
    """A share as a percentage, or "n/a" for NaN."""
    return "n/a" if math.isnan(share) else f"{share:z.1%}"


def with_interval(value: float, low: float, high: float) -> str:
    """A number and its interval, or the number alone if the interval is unknown."""
    if math.isnan(low):
        return figure(value)
    return f"{figure(value)} [{figure(low)}, {figure(high)}]"


def rmse_column(rmse: Mapping[str, Array] | None) -> dict[str, Sequence[str]]:
    """One column for print that holds every model's RMSE, or no column."""
    if rmse is None:
        return {}
    by_group = zip(*(each.tolist() for each in rmse.values()), strict=True)
    return {f"RMSE {' / '.join(rmse)}": [" / ".join(map(figure, each)) for each in by_group]}


def group_name(label: Label) -> str:
    """A label for a sentence, in brackets if its own commas would run into the sentence's."""
    text = label_text(label)
    return f"({text})" if ", " in text else text


def group_names(labels: Sequence[Label], most: int = 5) -> str:
    """The first few labels for a sentence, with a count of the rest."""
    names = "; ".join(map(group_name, labels[:most]))
    return names if len(labels) <= most else f"{names} and {len(labels) - most} more"


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e]", lambda m: ascii(m[0])[1:-1], text)


def inert(cell: Any) -> Any:
    """Mark text that a spreadsheet would run as a formula."""
    return "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _terminal_width(text: str) -> int:
    """East Asian characters take two columns, and combining accents none."""
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    combining = sum(unicodedata.combining(char) > 0 for char in text)
    return len(text) + wide - combining


def frame_by_group(labels: Sequence[Label], columns: Mapping[str, Sequence[Any]]) -> Any:
    """A pandas DataFrame of numbers, with a row for each group."""
    import pandas as pd

    return pd.DataFrame(columns, pd.Index(labels, name="group", tupleize_cols=False), dtype=float)


def dicts_by_group(
    labels: Sequence[Label], columns: Mapping[str, Sequence[Any]]
) -> dict[str, dict[Label, Any]]:
    """Each column as a dict by label. NaN becomes None, which JSON can hold."""
    return {
        name: dict(zip(labels, map(none_for_nan, column), strict=True))
        for name, column in columns.items()
    }


def none_for_nan(value: Any) -> Any:
    """None in place of NaN, and anything else as it is."""
    return None if isinstance(value, float) and math.isnan(value) else value


@dataclass(frozen=True)
class Grid:
    """A small table. The first `names` columns hold text and are set flush left."""

    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    names: int = 1

    @classmethod
    def by_group(cls, labels: Sequence[Label], columns: Mapping[str, Sequence[Any]]) -> Grid:
        """A row for each group, in the order that a reader expects."""
        rows = [
            [label_text(labels[i]), *(column[i] for column in columns.values())]
            for i in reading_order(labels)
        ]
        return cls(["group", *columns], rows)

    def text(self) -> str:
        """Aligned columns for a terminal."""
        lines = [[printable(figure(cell)) for cell in row] for row in (self.headers, *self.rows)]
        widths = [max(map(_terminal_width, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])

        def padded(cell: str, column: int) -> str:
            space = " " * (widths[column] - _terminal_width(cell))
            return cell + space if column < self.names else space + cell

        return "\n".join("  ".join(map(padded, row, range(len(row)))).rstrip() for row in lines)

    def html(self) -> str:
        """A table element, with all text escaped."""

        def line(row: Sequence[Any], tag: str) -> str:
            sides = ("left" if column < self.names else "right" for column in range(len(row)))
            cells = (
                f'<{tag} class="{side}" style="text-align:{side}">'
                f"{html.escape(figure(cell))}</{tag}>"
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line(row, "td") for row in self.rows)
        return (
            f'<table class="{NOT_MATH}"><thead>{line(self.headers, "th")}</thead>'
            f"<tbody>\n{body}\n</tbody></table>"
        )

    def csv(self) -> str:
        """Comma-separated values at full precision, with formulas made inert."""
        return csv_text(map(inert, row) for row in (self.headers, *self.rows))


def csv_text(rows: Iterable[Iterable[Any]], delimiter: str = ",") -> str:
    """Rows as delimited lines that end in a line feed."""
    lines: list[str] = []
    # The writer quotes a cell with a lone carriage return only if that is in its own terminator.
    writer = csv.writer(SimpleNamespace(write=lines.append), delimiter=delimiter)
    writer.writerows(rows)
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


class Title(str):
    """The first line of a report."""


class Heading(str):
    """The name of a report's section."""


class Note(str):
    """A conclusion that the reader should not miss."""


@dataclass(frozen=True)
class Picture:
    """A plot, which HTML shows and a terminal leaves out.

    Attributes
    ----------
    draw : draws on the matplotlib axes that it is given.
    description : what it shows, for a reader who cannot see it.
    height : in inches.
    caption : words that go under it, and that a terminal leaves out too.
    """

    draw: Callable[[Any], object]
    description: str
    height: float = 3.4
    caption: str = ""


Part: TypeAlias = Grid | Picture | str


def render(parts: Sequence[Part]) -> str:
    """Grids and sentences as text for a terminal."""

    def text_of(part: Grid | str) -> str:
        if isinstance(part, Grid):
            return part.text()
        return f"== {printable(part)} ==" if isinstance(part, Heading) else printable(part)

    return "\n\n".join(text_of(part) for part in parts if not isinstance(part, Picture))


def as_html(part: Part, top_level: int = 3) -> str:
    """A part as an escaped HTML element. A title is a heading of `top_level`."""
    if isinstance(part, Grid):
        return part.html()
    if isinstance(part, Picture):
        return prose("html").image(part) + (as_html(part.caption) if part.caption else "")
    tag = "p"
    if isinstance(part, Title | Heading):
        tag = f"h{top_level + isinstance(part, Heading)}"
    classes = f"note {NOT_MATH}" if isinstance(part, Note) else NOT_MATH
    return f'<{tag} class="{classes}">{html.escape(part, quote=False)}</{tag}>'


def prose(page: str) -> Any:
    """A module of `report/`, which holds the words for the results of the layers below it.

    A result must be able to print itself, so this is the one import that runs upwards. It happens
    only when the words are asked for.
    """
    return import_module(f"fairopt.report.{page}")


class Printed(Warned):
    """A result that shows itself in a terminal, in a notebook, and through `write_report`.

    If its parts begin with a `Title`, they are a whole report, and each form adds the warnings
    that were raised, the date and fairopt's version.
    """

    def parts(self) -> Sequence[Part]:
        """The tables, pictures and sentences that are shown, in order."""
        raise NotImplementedError

    def page(self, frontier: Any = None) -> Sequence[Part]:
        """The parts of the HTML file, which may have sections of its own, as for a frontier."""
        return self.parts()

    def __repr__(self) -> str:
        return render(prose("head").stamped(self.parts(), self))

    def _repr_html_(self) -> str:
        return "\n".join(map(as_html, prose("head").stamped(self.parts(), self)))
