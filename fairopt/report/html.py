"""One HTML file with the tables, the plots and a plain reading of them. It loads nothing else."""

from __future__ import annotations

import base64
import os
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from fairopt.analysis.audit import Audit
from fairopt.analysis.compare import Comparison
from fairopt.analysis.frontier import Point
from fairopt.data.atomic import replacing
from fairopt.errors import InputError
from fairopt.grid import Grid, Heading, as_html
from fairopt.optim.solution import Solution
from fairopt.report import plots
from fairopt.report.pictures import picture
from fairopt.report.summary import model_and_certificate
from fairopt.report.tuning import plot_tuning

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


def write_report(
    comparison: Comparison | Audit,
    path: str | os.PathLike[str],
    frontier: Sequence[Point] | None = None,
) -> None:
    """Write a report as one HTML file, which holds its plots and loads nothing else.

    Parameters
    ----------
    comparison : Comparison or Audit
        From `compare` or `audit`.
    path : str or path
        The file, which is replaced whole or not at all.
    frontier : Frontier, optional
        From `frontier`. It adds a plot of what fairness costs.
    """
    if not isinstance(comparison, Comparison | Audit):
        raise InputError(
            f"write_report takes a comparison or an audit, not {type(comparison).__name__}. "
            "Make one with fairopt.compare(problem, solution)."
        )
    opening = comparison.opening()
    if isinstance(comparison, Audit):
        body = _with_plot(comparison.by_group(), comparison)
        body += _frontier_section(frontier, comparison.best_linear, "best linear")
        ending = _elements(comparison.certificate())
    else:
        sections = [*comparison.on_new_rows(), *comparison.on_training_rows()]
        body = _with_plot(sections, comparison.held_out or comparison)
        body += _frontier_section(frontier, comparison.fair, "fair")
        body += _tuning_section(comparison.fair)
        ending = _elements(model_and_certificate(comparison.fair))
        ending.append(_image(plots.plot_convergence, comparison.fair, "The value and the bound"))
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(str(opening[0]))}</title><style>{STYLE}</style></head><body>"
    )
    page = [head, *_elements(opening), *body, *ending]
    with replacing(path) as file:
        file.write("\n".join([*page, "</body></html>\n"]).encode(errors="backslashreplace"))


def _elements(parts: Iterable[Grid | str]) -> list[str]:
    return [as_html(part, top_level=1) for part in parts]


def _with_plot(sections: Sequence[Grid | str], subject: Any) -> list[str]:
    """The sections, with the groups' losses drawn under the first heading."""
    heading, *rest = _elements(sections)
    height = plots.groups_height(len(subject.sizes))
    return [heading, _image(plots.plot_groups, subject, "Each group's loss", height), *rest]


def _frontier_section(frontier: Sequence[Point] | None, fit: Solution, name: str) -> list[str]:
    """The frontier, with the report's own fit marked. A tuned or blended one is not at its end."""
    if frontier is None:
        return []

    def plot(points: Sequence[Point], ax: Any) -> None:
        plots.plot_frontier(points, ax)
        ring = {"facecolors": "none", "edgecolors": "black", "zorder": 4}
        ax.scatter(fit.overall, fit.worst, 160, label=f"this report's {name} fit", **ring)
        ax.legend(frameon=False)

    key = (
        "Each point is a model, measured on the training rows only. Where the curve is steep, "
        "fairness is cheap on those rows."
    )
    image = _image(plot, frontier, "The worst loss against the overall loss")
    return [*_elements([Heading("What fairness costs"), key]), image]


def _tuning_section(fit: Solution) -> list[str]:
    if "tuning" not in fit.info or not fit.info["tuning"]["results"]["blend"]:
        return []
    key = "These held-out rows chose the blend, so they explain the choice but do not confirm it."
    image = _image(plot_tuning, fit, "The held-out losses against the blend")
    return [*_elements([Heading("How the blend was chosen"), key]), image]


def _image(plot: Callable[..., Any], subject: Any, description: str, height: float = 3.4) -> str:
    data = base64.b64encode(picture(plot, subject, height, "svg")).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
