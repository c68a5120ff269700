"""One HTML file with the tables, the plots and a plain reading of them. It loads nothing else."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

from fairopt.analysis.compare import Comparison
from fairopt.analysis.frontier import Point
from fairopt.core.grid import Grid
from fairopt.data.atomic import replacing
from fairopt.report import plots, text

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
p { overflow-wrap: anywhere; } img { max-width: 100%; }
.note { border-left: 4px solid #c2571a; background: #fdf3ec; padding: .5rem .8rem; }
.scroll { max-height: 32rem; overflow: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #dde1e6; vertical-align: top; }
th { position: sticky; top: 0; background: #f1f3f6; }
.right { white-space: nowrap; }
.left { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 7rem; }
@media print { .scroll { max-height: none; } }
"""


def picture(plot: Callable[..., Any], subject: Any, height: float, kind: str) -> bytes:
    """Draw on a figure of its own, so that no window or global state is involved."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, out = Figure((7.5, height), dpi=130, layout="constrained"), io.BytesIO()
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the text stays text, for the viewer's fonts
        plot(subject, figure.subplots())
        figure.savefig(out, format=kind)
    return out.getvalue()


def _image(plot: Callable[..., Any], subject: Any, description: str, height: float = 3.4) -> str:
    data = base64.b64encode(picture(plot, subject, height, "svg")).decode()
    return f'<img alt="{description}" src="data:image/svg+xml;base64,{data}">'


def _paragraph(sentence: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(sentence)}</p>'


def _table(grid: Grid) -> str:
    return f'<div class="scroll">{grid.html()}</div>'


def write_report(
    comparison: Comparison, path: str | os.PathLike[str], frontier: Sequence[Point] | None = None
) -> None:
    """Write the report for a comparison, with a frontier if one is given."""
    fair, (headline, pooled, *notes) = comparison.fair, comparison.reading()
    height = plots.groups_height(len(comparison.sizes))
    body = [
        f"<h1>{escape(text.title(fair))}</h1>",
        _paragraph(headline),
        *(_paragraph(note, "note") for note in notes),
        "<h2>Who gains and who pays</h2>",
        _image(plots.plot_groups, comparison, "Each group's loss before and after", height),
        _table(comparison.grid()),
        _paragraph(
            f"{pooled} Own best is what a group could reach alone. A dual weight is a group's "
            "share in setting the fair fit."
        ),
    ]
    if (evidence := comparison.held_out) is not None:
        body += [
            "<h2>Does it hold on new data?</h2>",
            _paragraph(evidence.reading()),
            _paragraph(str(evidence.parts()[0])),
            _table(evidence.grid()),
        ]
    if frontier is not None:
        body += [
            "<h2>What fairness costs</h2>",
            _paragraph("Each point is a model. Where the curve is steep, fairness is cheap."),
            _image(plots.plot_frontier, frontier, "The worst loss against the overall loss"),
        ]
    body += [
        "<h2>The proof</h2>",
        *map(_paragraph, text.certificate(fair)),
        _image(plots.plot_convergence, fair, "The value and the bound as the solver ran"),
        "<h2>The model</h2>",
        _table(text.model_grid(fair)),
    ]
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(text.title(fair))}</title><style>{STYLE}</style></head><body>"
    )
    with replacing(path) as file:
        file.write("\n".join([head, *body, "</body></html>\n"]).encode())
