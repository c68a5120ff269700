"""Plots. Each takes matplotlib axes, or makes new ones, and returns them."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fairopt.analysis.audit import Audit
from fairopt.analysis.compare import Comparison, HeldOut
from fairopt.analysis.frontier import Point
from fairopt.analysis.race import Run
from fairopt.data.labels import label_text
from fairopt.data.types import Array, Label
from fairopt.errors import InputError
from fairopt.grid import Heading, Part, Picture, printable, prose
from fairopt.optim.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ORDINARY, FAIR, FAINT = "#c2571a", "#1f6fb2", "#b8bec6"
#: Users' text is never typeset as mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Of every figure, in inches.
WIDTH = 7.5
#: With more groups than this, the plot shows ranks in place of labels.
NAMED_GROUPS = 30
#: Characters in one line of a group's label.
TICK_WIDTH = 34


def axes_for(ax: Axes | None, height: float = 4.0) -> Axes:
    """The given axes, or those of a new figure `height` inches high, in the reports' style."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(WIDTH, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def tick_text(label: Label) -> str:
    """About two lines. A long label keeps both ends, where labels tend to differ."""
    text = printable(label_text(label))
    if len(text) < 2 * TICK_WIDTH:
        return textwrap.fill(text, TICK_WIDTH)
    return f"{text[:TICK_WIDTH]}…\n…{text[-TICK_WIDTH:]}"


def legend_beside(ax: Axes, lines: Sequence[Any], names: Sequence[str], **style: Any) -> None:
    """matplotlib would hide a name that starts with an underscore, and typeset one with $."""
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    legend = ax.legend(lines, [""] * len(lines), frameon=False, **place, **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TEXT)


def groups_height(count: int) -> float:
    """The height in inches that `plot_groups` needs for so many groups."""
    return 4.0 if count > NAMED_GROUPS else 1.4 + 0.36 * count


def plot_groups(comparison: Comparison | HeldOut | Audit, ax: Axes | None = None) -> Axes:
    """Plot each group's loss under the ordinary and the fair fit, the worst served first.

    Parameters
    ----------
    comparison : Comparison, HeldOut or Audit
        A comparison is drawn for its training rows, and its `held_out` for new rows. An audit
        sets the audited model beside the best linear one.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(comparison, Comparison | HeldOut | Audit):
        raise InputError(
            "plot_groups takes a comparison or an audit. Make one with fairopt.compare."
        )
    alone = isinstance(comparison, Comparison) and comparison.is_one_model
    return _draw_groups(comparison, alone, ax)


def groups_picture(subject: Comparison | HeldOut | Audit, alone: bool = False) -> Picture:
    """`plot_groups` as part of a report. With `alone`, it shows only the first model."""
    height = groups_height(len(subject.sizes))
    return Picture(partial(_draw_groups, subject, alone), "Each group's loss", height)


def _draw_groups(subject: Comparison | HeldOut | Audit, alone: bool, ax: Axes | None) -> Axes:
    return draw_losses([*subject.sizes], _two_models(subject), _loss_axis(subject), ax, alone)


def draw_losses(
    labels: Sequence[Label],
    losses: dict[str, Array],
    axis: str,
    ax: Axes | None,
    alone: bool = False,
) -> Axes:
    """Draw the groups' losses under two named models, or with `alone` under the first."""
    (first, before), (second, after) = losses.items()
    ax = axes_for(ax, groups_height(len(labels)))
    order = np.argsort(-before, kind="stable")
    before, after = before[order], after[order]
    places = np.arange(1, len(order) + 1)
    named = len(order) <= NAMED_GROUPS
    size = 45 if named else 8
    if not alone:
        ax.hlines(places, before, after, color=FAINT, linewidth=2 if named else 0.5)
    ax.scatter(before, places, size, ORDINARY, marker="s", label=first, zorder=3)
    if not alone:
        ax.scatter(after, places, size, FAIR, label=second, zorder=3)
        ax.axvline(after.max(), color=FAIR, ls=":", linewidth=1, label=f"worst {second} loss")
    if named:
        ticks = [tick_text(labels[i]) for i in order]
        ax.set_yticks(places, ticks, fontsize=9, **AS_TEXT)
    else:
        ax.set_ylabel(f"groups, ranked by {first} loss")
    margin = max(0.6, 0.02 * len(order))
    ax.set(xlabel=axis, ylim=(len(order) + margin, 1 - margin))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _two_models(subject: Comparison | HeldOut | Audit) -> dict[str, Array]:
    """The group losses of the model to improve on, and of the fair one, by their names."""
    if isinstance(subject, Audit):
        shown = {"model": "loss", "best linear": "best_linear"}
    else:
        shown = {"ordinary": "ordinary", "fair": "fair"}
    columns = subject.columns()
    return {name: np.array(columns[column]) for name, column in shown.items()}


def _loss_axis(subject: Comparison | HeldOut | Audit) -> str:
    if isinstance(subject, HeldOut):
        return "loss on new rows"
    if isinstance(subject, Audit):
        return f"loss ({subject.best_linear.objective})"
    return f"loss ({subject.fair.objective}) on the training rows"


def plot_frontier(frontier: Sequence[Point], ax: Axes | None = None) -> Axes:
    """Plot the worst group's loss against the overall loss.

    Parameters
    ----------
    frontier : Frontier
        From `frontier`.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib Axes
    """
    if not (isinstance(frontier, Sequence) and frontier and isinstance(frontier[0], Point)):
        raise InputError("plot_frontier takes a frontier. Make one with fairopt.frontier(problem).")
    ax = axes_for(ax)
    ax.plot([p.overall for p in frontier], [p.worst for p in frontier], ".-", color="#59626e")
    ax.scatter(*frontier[0][:2], 60, ORDINARY, marker="s", label="ordinary", zorder=3)
    ax.scatter(*frontier[-1][:2], 60, FAIR, label="min-max", zorder=3)
    ax.set(xlabel="overall loss", ylabel="worst group's loss")
    ax.legend(frameon=False)
    return ax


def frontier_section(frontier: Sequence[Point] | None, fit: Solution, name: str) -> list[Part]:
    """The frontier, with the report's own fit marked. A tuned or blended one is not at its end."""
    if frontier is None:
        return []

    def draw(ax: Axes) -> None:
        plot_frontier(frontier, ax)
        label = f"this report's {name} fit"
        ax.scatter(fit.overall, fit.worst, 160, "none", edgecolors="black", zorder=4, label=label)
        ax.legend(frameon=False)

    key = (
        "Each point is a model, measured on the training rows only. Where the curve is steep, "
        "fairness is cheap on those rows."
    )
    picture = Picture(draw, "The worst loss against the overall loss")
    return [Heading("What fairness costs"), key, picture]


def plot_tuning(tuned: Any, ax: Axes | None = None) -> Axes:
    """Plot the held-out worst and overall loss against the tilt, and mark the chosen one.

    These rows made the choice, so the plot explains it but does not confirm it.

    Parameters
    ----------
    tuned : Solution or FairRegressorCV
        The result of `tune`, also after `save` and `load`, or a fitted estimator.
    ax : matplotlib.axes.Axes, optional
        New ones by default.

    Returns
    -------
    matplotlib.axes.Axes
        Unless the objective is "mean" or "total", the overall loss is on a second axis.
    """
    solution = getattr(tuned, "solution_", tuned)
    if not isinstance(solution, Solution) or "tuning" not in solution.info:
        raise InputError("plot_tuning takes the result of tune, or a fitted FairRegressorCV.")
    tuning = solution.info["tuning"]
    results = tuning["results"]
    blends = results["blend"]
    if not blends:
        raise InputError("This tuning tested no rows, so it has no held-out losses to plot.")

    ax = axes_for(ax)
    lines = ax.plot(blends, results["worst"], color=FAIR, marker=".", label="worst group")
    lines += ax.plot(
        blends, results["expected_worst"], "--", color=FAIR, label="worst, allowing for noise"
    )
    overall_ax = ax
    if solution.objective not in ("mean", "total"):  # the overall loss stays a mean
        overall_ax = ax.twinx()
        overall_ax.spines["top"].set_visible(False)
        overall_ax.set_ylabel("held-out overall loss", color=ORDINARY)
    lines += overall_ax.plot(
        blends, results["overall"], color=ORDINARY, marker=".", label="overall"
    )
    chosen = tuning["blend"]
    lines.append(ax.axvline(chosen, color="black", linestyle=":", label=f"chosen: {chosen:.3g}"))
    ax.set_xlabel("tilt (0 is the ordinary fit)")
    ax.set_ylabel(f"held-out loss ({solution.objective})")
    overall_ax.legend(handles=lines, frameon=False)
    return ax


def plot_convergence(solution: Solution | Sequence[Run], ax: Axes | None = None) -> Axes:
    """Plot a solver's best value and best bound, or each entrant's gap against time in a race.

    Parameters
    ----------
    solution : Solution, fitted estimator or Race
        For a race, the gap is the median over an entrant's runs, but for those of another rank.
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib Axes
    """
    if isinstance(solution, Sequence):
        return prose("race").plot_gaps(solution, ax)
    solution = getattr(solution, "solution_", solution)
    if not isinstance(solution, Solution):
        raise InputError("plot_convergence takes a solution, a fitted estimator or a race.")
    ax = axes_for(ax)
    steps = [step[1:] for step in solution.history] or [(solution.value, solution.lower_bound)]
    values, bounds = np.array(steps).T
    ax.plot(values, ".-", color=FAIR, drawstyle="steps-post", label="value")
    ax.plot(bounds, ".--", color="#2e7d4f", drawstyle="steps-post", label="lower bound")
    ax.set(xlabel="improvement", ylabel="objective")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False)
    return ax
