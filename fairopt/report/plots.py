"""Plots. Each takes matplotlib axes, or makes new ones, and returns them."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fairopt.analysis.compare import Comparison
from fairopt.analysis.frontier import Point
from fairopt.analysis.race import Run
from fairopt.core.grid import printable
from fairopt.core.solution import Solution
from fairopt.data.labels import label_text
from fairopt.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ORDINARY, FAIR, FAINT = "#c2571a", "#1f6fb2", "#b8bec6"
NAMED_GROUPS = 30  # with more groups than this, the plot shows ranks in place of labels


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _tick(label: str) -> str:
    """At most two lines. A long label keeps both ends, where labels tend to differ."""
    label = printable(label)
    return textwrap.fill(label, 36) if len(label) <= 60 else f"{label[:33]}…\n…{label[-33:]}"


def groups_height(count: int) -> float:
    return 4.0 if count > NAMED_GROUPS else 1.4 + 0.36 * count


def plot_groups(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Each group's loss under the ordinary and the fair fit, the worst served first."""
    if not isinstance(comparison, Comparison):
        raise InputError("plot_groups takes a comparison. Make one with fairopt.compare(problem).")
    before = np.array([*comparison.ordinary.group_losses.values()])
    after = np.array([*comparison.fair.group_losses.values()])
    ax, order = _axes(ax, groups_height(len(before))), np.argsort(-before, kind="stable")
    places, named = np.arange(1, len(order) + 1), len(order) <= NAMED_GROUPS
    size = 45 if named else 8
    ax.hlines(places, before[order], after[order], color=FAINT, linewidth=2 if named else 0.5)
    ax.scatter(before[order], places, size, ORDINARY, marker="s", label="ordinary", zorder=3)
    ax.scatter(after[order], places, size, FAIR, label="fair", zorder=3)
    ax.axvline(after.max(), color=FAIR, linestyle=":", linewidth=1, label="worst fair loss")
    if named:
        labels = [*comparison.sizes]
        ticks = [_tick(label_text(labels[i])) for i in order]
        ax.set_yticks(places, ticks, parse_math=False, usetex=False, fontsize=9)
    else:
        ax.set_ylabel("groups, ranked by ordinary loss")
    margin = max(0.6, 0.02 * len(order))
    ax.set(xlabel=f"loss ({comparison.fair.objective})", ylim=(len(order) + margin, 1 - margin))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def plot_frontier(frontier: Sequence[Point], ax: Axes | None = None) -> Axes:
    """The worst group's loss against the overall loss."""
    ax = _axes(ax)
    ax.plot([p.overall for p in frontier], [p.worst for p in frontier], ".-", color="#59626e")
    ax.scatter(*frontier[0][:2], 60, ORDINARY, marker="s", label="ordinary", zorder=3)
    ax.scatter(*frontier[-1][:2], 60, FAIR, label="fair", zorder=3)
    ax.set(xlabel="overall loss", ylabel="worst group's loss")
    ax.legend(frameon=False)
    return ax


def plot_convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """The best value and the best bound, improvement by improvement."""
    ax = _axes(ax)
    steps = [step[1:] for step in solution.history] or [(solution.value, solution.lower_bound)]
    values, bounds = np.array(steps).T
    ax.plot(values, ".-", color=FAIR, drawstyle="steps-post", label="value")
    ax.plot(bounds, ".--", color="#2e7d4f", drawstyle="steps-post", label="lower bound")
    ax.set(xlabel="improvement", ylabel="objective")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(frameon=False)
    return ax


def plot_profile(runs: Sequence[Run], ax: Axes | None = None, accuracy: float = 1e-4) -> Axes:
    """Dolan and Moré's profile: the share of its problems that a solver solves within a factor of
    the fastest. Solved means proven optimal, or within `accuracy` of the recorded optimum."""
    ax = _axes(ax, 5.0)
    times = {
        (run.problem, run.method): max(run.seconds or 0.0, 1e-6)
        for run in runs
        if run.status == "optimal" or (run.error is not None and abs(run.error) <= accuracy)
    }
    fastest = {name: min(t for (p, _), t in times.items() if p == name) for name, _ in times}
    end = 2 * max((t / fastest[p] for (p, _), t in times.items()), default=1.0)
    for i, method in enumerate(dict.fromkeys(run.method for run in runs)):
        ratios = sorted(t / fastest[p] for (p, m), t in times.items() if m == method)
        shares = np.arange(len(ratios) + 1) / sum(run.method == method for run in runs)
        style = ("-", "--", ":")[i // 10 % 3]
        ax.step([1, *ratios, end], [*shares, shares[-1]], style, where="post", label=method)
    ax.set(
        xscale="log", xlabel="time over the fastest solver's", ylabel="share of its problems solved"
    )
    if runs:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    return ax
