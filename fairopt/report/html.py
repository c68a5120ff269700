"""A report as one HTML file that loads nothing else, and its pictures as the bytes of images."""

from __future__ import annotations

import base64
import io
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from html import escape
from importlib import import_module

from fairopt.analysis.compare import compare
from fairopt.analysis.frontier import Point
from fairopt.data.atomic import replacing
from fairopt.errors import InputError
from fairopt.grid import Picture, Printed, as_html
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.repaired import RepairedSolution
from fairopt.report.head import stamped
from fairopt.report.plots import WIDTH

#: Nothing scrolls inside the page, so no table is cut off, on screen or on paper. Cells wrap at
#: spaces, and a label anywhere.
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
h1, p { overflow-wrap: anywhere; } img { max-width: 100%; }
.note { border-left: 4px solid #c2571a; background: #fdf3ec; padding: .5rem .8rem; }
table { border-collapse: collapse; margin: 1rem 0; font-size: .9rem;
        font-variant-numeric: tabular-nums; }
th, td { padding: .25em .6em; border-bottom: 1px solid #dde1e6; vertical-align: top; }
tr { break-inside: avoid; }
th { position: sticky; top: 0; background: #f1f3f6; }
.left { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 6em; }
@media print, (max-width: 50rem) { table { font-size: .75rem; } th { position: static; } }
"""

DOTS_PER_INCH = 130
#: Text stays text, for the viewer's fonts, and the same plot always gives the same bytes.
SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "fairopt"}
#: A font of matplotlib's, from version 3.11, with a stand-in for every character.
STAND_IN_FONT = "Last Resort High-Efficiency"

#: matplotlib's settings belong to the whole process, so only one picture may borrow them at a time.
_DRAWING = threading.Lock()


def write_report(
    comparison: Printed | AdditiveSolution,
    path: str | os.PathLike[str],
    frontier: Sequence[Point] | None = None,
) -> None:
    """Write a report as one HTML file, which holds its plots and loads nothing else.

    It repeats the warnings that were raised on the way, from reading the table onwards, and ends
    with the date and fairopt's version.

    Parameters
    ----------
    comparison : Comparison, Audit or another result that prints as a report
        Such as that of `compare`, `audit` or `bench`. A model from `fit` stands for
        ``compare(model)``, or for its summary if it was saved and so has no rows.
    path : str or path
        The file, which is replaced whole or not at all.
    frontier : Frontier, optional
        From `frontier`. It adds a plot of what fairness costs to a comparison or an audit.
    """
    if isinstance(comparison, AdditiveSolution):
        can_compare = comparison.data is not None and not isinstance(comparison, RepairedSolution)
        comparison = compare(comparison) if can_compare else comparison.summary()
    if not isinstance(comparison, Printed):
        raise InputError(
            f"write_report takes a comparison or an audit, not {type(comparison).__name__}. "
            "Make one with fairopt.compare(problem, solution)."
        )
    parts = stamped(comparison.page(frontier), comparison)
    title = parts[0] if isinstance(parts[0], str) else "fairopt"
    lines = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head><body>",
        *(as_html(part, top_level=1) for part in parts),
        "</body></html>\n",
    ]
    with replacing(path) as file:
        file.write("\n".join(lines).encode(errors="backslashreplace"))


def image(plot: Picture) -> str:
    """An image element that holds its own data."""
    data = base64.b64encode(picture(plot, "svg")).decode()
    return f'<img alt="{escape(plot.description)}" src="data:image/svg+xml;base64,{data}">'


def picture(plot: Picture, kind: str) -> bytes:
    """Draw a picture as "png", "svg" or "pdf".

    The figure is one of its own, in matplotlib's default style. So no window opens, and a user's
    settings, such as `text.usetex` on a machine without LaTeX, cannot break it.
    """
    with _DRAWING:
        _import_matplotlib()
        from matplotlib import style
        from matplotlib.figure import Figure

        out = io.BytesIO()
        with style.context(["default", SVG_STYLE, {"font.family": _fonts()}]):
            figure = Figure((WIDTH, plot.height), dpi=DOTS_PER_INCH, layout="constrained")
            plot.draw(figure.subplots())
            figure.savefig(out, format=kind, metadata={"Date": None} if kind == "svg" else None)
        return out.getvalue()


def _fonts() -> list[str]:
    """With the stand-in font named, labels in any script are laid out without a warning."""
    from matplotlib.font_manager import get_font_names

    return ["sans-serif", STAND_IN_FONT] if STAND_IN_FONT in get_font_names() else ["sans-serif"]


def _import_matplotlib() -> None:
    """matplotlib refuses to load if MPLBACKEND names a backend that it lacks.

    A notebook leaves that variable to the commands that it starts. A picture needs no backend.
    """
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        matplotlib = import_module("matplotlib")
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):  # a valid one still applies to the user's own plots
        matplotlib.rcParams["backend"] = backend
