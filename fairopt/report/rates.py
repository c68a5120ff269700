"""A classifier's decisions and calibration by group, in tables, words and a plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fairopt.data.labels import label_text, reading_order
from fairopt.data.types import Array
from fairopt.errors import InputError, unknown
from fairopt.grid import Grid, Part, Picture, group_name, percent
from fairopt.report.plots import FAINT, axes_for, legend_beside, tick_text
from fairopt.validation.rates import LEVEL, MISTAKES, Rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The rates in each printed table.
TABLES = (("selection_rate", *MISTAKES), ("auc", "calibration"))
MOST_RISES = 3
#: As many curves as matplotlib has colours.
MOST_CURVES = 10
#: A curve has a point for about so many rows, within the range, and none for a tiny share of them.
ROWS_PER_POINT, RANGE_OF_POINTS, LEAST_SHARE = 40, (3, 8), 0.02
HEIGHT = 4.2


def parts(rates: Rates, rows: str, models: Sequence[str] | None = None) -> list[Part]:
    """The tables for some of the models, or all, on the `rows` that the caption names."""
    models = [*(models or rates.rates)]
    threshold = "one half" if rates.threshold == 0.5 else f"{rates.threshold:.4g}"
    caption = (
        f"Rates {rows} ({' / '.join(map(_spaced, models))}), predicting the positive class, "
        f"{rates.classes[1]}, above a probability of {threshold}, with {LEVEL:.0%} intervals. The "
        "selection rate is the share predicted positive. The certificate is about log loss, not "
        "these rates."
    )
    gaps = [
        " / ".join(percent(rates.gaps[model][name]) for model in models)
        for name in ("demographic_parity", "equalized_odds")
    ]
    reading = (
        f"The demographic-parity gap, the range of the selection rates, is {gaps[0]}. The "
        "equalised-odds gap, the larger range of the false positive and false negative rates, is "
        f"{gaps[1]}. Below, the AUC is the chance that a positive outscores a negative, and "
        "calibration is the mean probability less the share of positives."
    )
    decisions, probabilities = (_grid(rates, models, names) for names in TABLES)
    return [caption, decisions, reading, probabilities]


def _spaced(name: str) -> str:
    return "AUC" if name == "auc" else name.replace("_", " ")


def _grid(rates: Rates, models: Sequence[str], names: Sequence[str]) -> Grid:
    """A row for each group and model. One model needs no column of its own."""
    rows = []
    for group in reading_order(rates.labels):
        for model in models:
            cells = [
                share_text(rates.rates[model][name][group], *rates.intervals[model][name][:, group])
                for name in names
            ]
            which = [_spaced(model)] if len(models) > 1 else []
            rows.append([label_text(rates.labels[group]), *which, *cells])
    headers = ["group", "model"] if len(models) > 1 else ["group"]
    return Grid([*headers, *map(_spaced, names)], rows, len(headers))


def share_text(share: float, low: float, high: float) -> str:
    """A percentage, with its interval if that is known."""
    interval = "" if math.isnan(low) else f" [{100 * low:z.1f}, {100 * high:z.1f}]"
    return percent(share) + interval


def notes(rates: Rates) -> list[str]:
    """For each model that makes any group's mistakes clearly more frequent, a sentence."""
    sentences = []
    for model in rates.rates:
        rises = [
            f"the {_spaced(rise.rate)} of group {group_name(rise.label)} from "
            f"{percent(rise.before)} to {percent(rise.after)}"
            for rise in rates.rises
            if rise.model == model
        ]
        if len(rises) > MOST_RISES:
            rises[MOST_RISES:] = [f"and {len(rises) - MOST_RISES} more"]
        if rises:
            sentences.append(
                f"At a threshold of {rates.threshold:.4g}, the {_spaced(model)} model clearly "
                f"raises {'; '.join(rises)}. It minimises log loss, which does not hold these "
                "rates down."
            )
    return sentences


def calibration_picture(rates: Rates, model: str | None = None) -> Picture:
    """`plot_calibration` as part of a report."""
    draw = partial(plot_calibration, rates, model=model)
    return Picture(draw, "Each group's share of positives by predicted probability", HEIGHT)


def plot_calibration(result: Any, ax: Axes | None = None, model: str | None = None) -> Axes:
    """Plot each group's share of positives against the predicted probability.

    A calibrated model lies on the diagonal. Each point stands for a similar share of its group.
    Of more than ten groups, the ten largest are drawn.

    Parameters
    ----------
    result : Audit, Comparison or HeldOut
        Of a classifier. A comparison is drawn for its training rows, and its `held_out` for new
        rows. Their `rates` may be passed too.
    ax : matplotlib Axes, optional
        By default, those of a new figure.
    model : str, optional
        Which of the models in the rates to draw, such as "ordinary". By default the audited
        model, or the fair one.

    Returns
    -------
    matplotlib Axes
    """
    rates = result if isinstance(result, Rates) else getattr(result, "rates", None)
    if not isinstance(rates, Rates):
        raise InputError("plot_calibration takes an audit or a comparison with the logistic loss.")
    if model is None:
        model = "model" if "model" in rates.curves else [*rates.curves][-1]
    if model not in rates.curves:
        raise unknown("model", model, rates.curves)
    ax = axes_for(ax, HEIGHT)
    curves = rates.curves[model]
    largest = np.argsort(-curves[0].sum(axis=1), kind="stable")[:MOST_CURVES]
    shown = [group for group in reading_order(rates.labels) if group in largest]
    lines = [ax.plot(*_points(curves[:, group]), ".-")[0] for group in shown]
    ax.axline((0, 0), slope=1, color=FAINT, linestyle=":", zorder=1)
    ax.set_xlabel(f"predicted probability ({_spaced(model)})")
    ax.set_ylabel("share of positives")
    title = None if len(shown) == len(rates.labels) else f"the {len(shown)} largest groups"
    names = [tick_text(rates.labels[group]) for group in shown]
    legend_beside(ax, lines, names, title=title, fontsize=9)
    return ax


def _points(curve: Array) -> tuple[Array, Array]:
    """Mean probabilities and shares of positives, with bins joined into similar weights."""
    weights = curve[0]
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    n_points = np.clip(weights.sum() // ROWS_PER_POINT, *RANGE_OF_POINTS)
    points = np.minimum(middles * n_points, n_points - 1).astype(int)
    size, probabilities, positives = (np.bincount(points, sums) for sums in curve)
    kept = size > LEAST_SHARE * weights.sum()
    return probabilities[kept] / size[kept], positives[kept] / size[kept]
