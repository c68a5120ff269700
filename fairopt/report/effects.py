"""An additive model's terms, as a table and as a panel for each curve and category."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fairopt.data.labels import label_text
from fairopt.data.types import Array
from fairopt.errors import InputError, unknown, warn
from fairopt.grid import Grid, Part, Picture, figure, printable
from fairopt.model.basis import Curve
from fairopt.model.links import Link
from fairopt.regression.additive import AdditiveSolution, Effect
from fairopt.regression.solution import LogisticSolution
from fairopt.report.plots import AS_TEXT, FAINT, FAIR, WIDTH, axes_for
from fairopt.validation.rates import LEVEL, NORMAL_REACH

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

#: Beyond these, only the most important terms and the most extreme levels are shown.
MOST_TERMS, MOST_PAIRS, MOST_LEVELS = 36, 5, 30
#: A pair is listed if it has this share of the largest importance.
LEAST_PAIR = 0.05
#: More levels than this are sorted by their effect.
UNSORTED_LEVELS = 12
#: A panel spans at least this share of the widest effect, so that a slight one looks slight.
LEAST_SPAN = 0.25
#: A column gets a log axis if a typical row lies within this first share of its range.
SKEWED = 0.12
#: Over a range this wide, ticks are written as 20k or 5M.
THOUSANDS = 10_000
#: Panels in a row and in one picture of a report, and the characters in a label or a title.
COLUMNS, PANELS_PER_PICTURE, LABEL_WIDTH, TITLE_WIDTH = 3, 9, 16, 20
#: Inches: the least height of a panel, and what its title and axis, and each level, take.
PANEL_HEIGHT, MARGINS, LEVEL_HEIGHT = 1.9, 0.6, 0.125

FOOTNOTE = (
    f"{LEVEL:.0%} bands, point by point. They take the penalties, the weights and the choice of "
    "terms as known."
)
WHAT_BANDS_COVER = (
    f"Each band is a {LEVEL:.0%} interval for one point at a time. It takes the penalties, the "
    "groups' weights and the choice of terms as known, and the rows as independent, so it leaves "
    "out some of the doubt. An effect is an association, not a cause, and related columns share "
    "theirs. Pairs are not drawn. A curve stays flat beyond the training range."
)


class _Scales(NamedTuple):
    """What the panels of one model need besides their effects.

    Attributes
    ----------
    least_span : the least range of a panel, on the score.
    middles : for each number, how far along its range a typical row lies, from 0 to 1.
    """

    link: Link
    least_span: float
    middles: dict[str, float]

    @classmethod
    def of(cls, model: AdditiveSolution, effects: Sequence[Effect]) -> _Scales:
        """For drawing some of a model's terms side by side."""
        middles = {
            term.name: float((np.median(term.knots) - term.knots[0]) / (np.ptp(term.knots) or 1))
            for term in model.basis.terms
            if isinstance(term, Curve)  # its knots lie about evenly among the rows
        }
        widest = max(float(np.ptp(effect.effects)) for effect in effects)
        return cls(model.link, LEAST_SPAN * widest, middles)


def parts(model: AdditiveSolution) -> list[Part]:
    """The terms by importance, and then their pictures."""
    effects = sorted(model.effects(), key=lambda effect: -effect.importance)
    terms = [effect for effect in effects if effect.kind != "pair"][:MOST_TERMS]
    least = LEAST_PAIR * effects[0].importance
    pairs = [each for each in effects if each.kind == "pair" and each.importance > least]
    listed = terms + pairs[:MOST_PAIRS]
    rows = [
        [effect.name, *_extremes(effect, model.link), _rounded(effect.importance)]
        for effect in listed
    ]
    unit = model.link.ratio or "effect"
    grid = Grid(["term", f"lowest {unit}", f"highest {unit}", "importance"], rows, names=3)
    score = model.link.meaning
    if isinstance(model, LogisticSolution):
        score += f" of the class {label_text(model.classes[1])}"
    key = (
        f"The terms add up to the score, which is {score}. An effect is measured from "
        "the average training row, and a term's importance is the standard deviation of its part "
        "of the score."
    )
    if len(listed) < len(effects):
        key += f" Less important terms and pairs are not listed: {len(effects) - len(listed):,}."
    return [grid, key, *_pictures(terms, _Scales.of(model, terms))]


def _extremes(effect: Effect, link: Link) -> list[str]:
    """The lowest and the highest effect, each with the value that has it."""
    if not len(effect.values):
        return ["", ""]
    texts = []
    for place in (effect.effects.argmin(), effect.effects.argmax()):
        size = float(_shown(effect.effects[place], link))
        texts.append(f"{_rounded(size)} at {_value_text(effect.values[place], effect.kind)}")
    return texts


def _rounded(number: float) -> str:
    """Three significant digits, which is as many as an effect has."""
    return figure(float(f"{number:.3g}"))


def _value_text(value: Any, kind: str) -> str:
    if kind == "category":
        return label_text(value)
    return str(value.astype("M8[D]")) if isinstance(value, np.datetime64) else figure(float(value))


def _pictures(terms: Sequence[Effect], scales: _Scales) -> list[Picture]:
    """A few rows of panels at a time, so that each picture fits a printed page."""
    pictures = []
    for first in range(0, len(terms), PANELS_PER_PICTURE):
        some = terms[first : first + PANELS_PER_PICTURE]
        description = f"The effects of {', '.join(effect.name for effect in some)}"
        note = WHAT_BANDS_COVER if first + PANELS_PER_PICTURE >= len(terms) else ""
        draw = partial(_draw_panels, some, scales, COLUMNS)
        pictures.append(Picture(draw, description, sum(_row_heights(some, COLUMNS)), note))
    return pictures


def plot_effects(
    model: Any, terms: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Figure:
    """Plot each curve and each category of an additive model, with 95% bands.

    A number is shown in its column's own units, on a log axis if it is very skewed.
    An effect is what the term adds to the score of
    an average training row: in the target's units, or under a link as an odds or rate ratio.

    A band holds for one point at a time. It takes the penalties, the groups' weights and the choice
    of terms as known, and the rows as independent, so it leaves out some of the doubt. Pairs are
    not drawn: ``model.explain`` has them, and ``model.effects()`` has the numbers behind the plot.

    Parameters
    ----------
    model : AdditiveSolution or a fitted additive estimator
        From `fit` or `repair`, also after `save` and `load`.
    terms : str or sequence of str, optional
        The columns to draw. By default all, or the 36 most important, the most important first.
        Of a category with more than 30 levels, those with the most extreme effects are drawn.
    ax : matplotlib Axes, optional
        Where to draw. Several panels share out its place. By default, a new figure.

    Returns
    -------
    matplotlib Figure
        Its `axes` hold a panel for each term.
    """
    model = getattr(model, "solution_", model)
    if not isinstance(model, AdditiveSolution):
        raise InputError(f"plot_effects takes a model from fit, not {type(model).__name__}.")
    by_name = {effect.name: effect for effect in model.effects() if effect.kind != "pair"}
    if terms is None:
        terms = sorted(by_name, key=lambda name: -by_name[name].importance)[:MOST_TERMS]
        if len(terms) < len(by_name):
            warn(f"Only {len(terms)} of the {len(by_name):,} terms are drawn. Name any in terms=.")
    names = [terms] if isinstance(terms, str) else [*terms]
    for name in names:
        if name not in by_name:
            raise unknown("term", name, by_name)
    if not names:
        raise InputError("terms is empty. Name a column, or leave it out to draw all.")
    effects = [by_name[name] for name in names]
    n_columns = min(COLUMNS, len(effects))
    is_own_figure = ax is None
    ax = axes_for(ax, max(sum(_row_heights(effects, n_columns)), WIDTH / 3) + MARGINS / 2)
    page: Any = ax.get_figure()
    if is_own_figure:
        page.supxlabel(FOOTNOTE, fontsize=8, color="#59626e")
    _draw_panels(effects, _Scales.of(model, effects), n_columns, ax)
    return page


def _row_heights(effects: Sequence[Effect], n_columns: int) -> list[float]:
    """Each row of panels is high enough for the labels of its categories."""
    levels = [min(len(each.values), MOST_LEVELS) * (each.kind == "category") for each in effects]
    most = [max(levels[first : first + n_columns]) for first in range(0, len(levels), n_columns)]
    return [max(PANEL_HEIGHT, MARGINS + LEVEL_HEIGHT * count) for count in most]


def _draw_panels(effects: Sequence[Effect], scales: _Scales, n_columns: int, ax: Axes) -> None:
    panels = [ax]
    if n_columns > 1:
        place, page = ax.get_subplotspec(), ax.get_figure()
        if place is None or page is None:
            raise InputError("Several terms need axes from subplots, whose place they can share.")
        heights = _row_heights(effects, n_columns)
        grid = place.subgridspec(len(heights), n_columns, height_ratios=heights)
        ax.remove()
        panels = [page.add_subplot(grid[position]) for position in range(len(effects))]
    for effect, panel in zip(effects, panels, strict=True):
        axes_for(panel).tick_params(labelsize=8)
        title = _short(effect.name, TITLE_WIDTH)
        if effect.kind == "category":
            shown = _draw_levels(effect, scales, panel)
            title += f"\n({shown} of {len(effect.values):,} levels)" * (shown < len(effect.values))
        else:
            _draw_curve(effect, scales, panel)
        panel.set_title(title, fontsize=10, **AS_TEXT)


def _draw_curve(effect: Effect, scales: _Scales, ax: Axes) -> None:
    x, link = effect.values, scales.link
    low, middle, high = _band(effect.effects, effect.errors, link)
    if len(x) > 2:
        ax.plot(x, middle, color=FAIR)
        ax.fill_between(x, low, high, color=FAIR, alpha=0.2, linewidth=0)
        _value_axis(x, scales.middles[effect.name], ax)
    else:  # a column of two values has nothing between them
        ax.errorbar(range(len(x)), middle, [middle - low, high - middle], fmt="o", color=FAIR)
        ax.set_xticks(range(len(x)), [_value_text(value, effect.kind) for value in x])
        ax.set_xlim(-0.5, len(x) - 0.5)
    ax.axhline(float(_shown(0.0, link)), color=FAINT, linewidth=1, zorder=0)
    _effect_axis(ax.yaxis, effect.effects, effect.errors, scales)
    if effect.missing is not None:
        low, middle, high = map(_rounded, _band(*effect.missing, link))
        ax.set_xlabel(f"if missing: {middle} [{low}, {high}]", fontsize=8)


def _draw_levels(effect: Effect, scales: _Scales, ax: Axes) -> int:
    """Draw a point for each level, or for the most extreme ones, and return their number."""
    order, link = np.arange(len(effect.values)), scales.link
    if len(order) > UNSORTED_LEVELS:
        order = np.argsort(-effect.effects, kind="stable")
    if len(order) > MOST_LEVELS:
        order = np.append(order[: MOST_LEVELS // 2], order[-MOST_LEVELS // 2 :])
    effects, errors = effect.effects[order], effect.errors[order]
    low, middle, high = _band(effects, errors, link)
    places = np.arange(len(order))
    ax.errorbar(middle, places, xerr=[middle - low, high - middle], fmt="o", color=FAIR, ms=4)
    labels = _told_apart([*map(label_text, effect.values[order])])
    ax.set_yticks(places, labels, **AS_TEXT)
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.axvline(float(_shown(0.0, link)), color=FAINT, linewidth=1, zorder=0)
    _effect_axis(ax.xaxis, effects, errors, scales)
    return len(order)


def _shown(effects: Any, link: Link) -> Array:
    """Effects on the score as they are shown: under a link, as ratios."""
    return Link.log.mean(effects) if link.ratio else np.asarray(effects)


def _band(effects: Any, errors: Any, link: Link) -> Array:
    """The low ends, the effects and the high ends, as they are shown."""
    return _shown([effects - NORMAL_REACH * errors, effects, effects + NORMAL_REACH * errors], link)


def _effect_axis(axis: Axis, effects: Array, errors: Array, scales: _Scales) -> None:
    """Fit an axis around the band. Ratios get a log scale, with ticks in plain numbers."""
    from matplotlib import ticker

    link = scales.link
    low, high = (
        min((effects - NORMAL_REACH * errors).min(), 0),
        max((effects + NORMAL_REACH * errors).max(), 0),
    )
    margin = max(scales.least_span - (high - low), 0.12 * (high - low)) / 2 or 1.0
    low, high = _shown([low - margin, high + margin], link)
    ax: Any = axis.axes
    name = "x" if axis is ax.xaxis else "y"
    ax.set(**{f"{name}scale": "log" if link.ratio else "linear", f"{name}lim": (low, high)})
    axis.set_label_text(link.ratio or "effect", fontsize=8)
    axis.set_major_locator(ticker.MaxNLocator(3 if name == "x" else 5, steps=[1, 2, 5, 10]))
    if link.ratio:
        if high / low > 5:
            between = (1, 3) if high / low < 50 else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=between, numticks=5))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(ticker.NullLocator())


def _value_axis(x: Array, middle: float, ax: Axes) -> None:
    """Ticks for dates or numbers. Most rows of a skewed amount would crowd a linear axis's end."""
    from matplotlib import dates, ticker

    if x.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return
    typical = x[0] + middle * (x[-1] - x[0])
    if middle < SKEWED and 0 <= x[0] < typical / 2:
        linear_part = 10.0 ** math.floor(math.log10(typical / 2))
        ax.set_xscale("symlog", linthresh=linear_part, linscale=0.7)
        decades = linear_part * 10.0 ** np.arange(math.log10(x[-1] / linear_part) + 1)
        ax.set_xticks([0, *decades[:: 1 + len(decades) // 6]])
        ax.set_xlim(x[0], x[-1])
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep="") if linear_part >= 1 else "{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        if np.ptp(x) >= THOUSANDS:
            ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def _told_apart(texts: Sequence[str]) -> list[str]:
    """Short labels. They grow, to at most twice the width, while any two would read the same."""
    for width in range(LABEL_WIDTH, 2 * LABEL_WIDTH + 1, 2):
        labels = [_short(text, width) for text in texts]
        if len({*labels}) == len(labels):
            break
    return labels


def _short(text: str, width: int) -> str:
    """A long text keeps both ends, where labels tend to differ."""
    text = printable(text)
    return text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"
