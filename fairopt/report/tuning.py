"""The plot of a tuning's held-out losses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fairopt.errors import InputError
from fairopt.optim.solution import Solution
from fairopt.report.plots import FAIR, ORDINARY, _axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_tuning(tuned: Any, ax: Axes | None = None) -> Axes:
    """Plot the held-out worst and overall loss against the blend, and mark the chosen blend.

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
        Under "regret", "ratio" and "relative", the overall loss is on a second axis at the right.
    """
    solution = getattr(tuned, "solution_", tuned)
    if not isinstance(solution, Solution) or "tuning" not in solution.info:
        raise InputError("plot_tuning takes the result of tune, or a fitted FairRegressorCV.")
    tuning = solution.info["tuning"]
    results = tuning["results"]
    blends = results["blend"]
    if not blends:
        raise InputError("This tuning tested no rows, so it has no held-out losses to plot.")

    ax = _axes(ax)
    lines = ax.plot(blends, results["worst"], color=FAIR, marker=".", label="worst group")
    lines += ax.plot(
        blends, results["expected_worst"], "--", color=FAIR, label="worst, allowing for noise"
    )
    overall_ax = ax
    if solution.objective in ("regret", "ratio", "relative"):  # the overall loss stays a mean
        overall_ax = ax.twinx()
        overall_ax.spines["top"].set_visible(False)
        overall_ax.set_ylabel("held-out overall loss", color=ORDINARY)
    lines += overall_ax.plot(
        blends, results["overall"], color=ORDINARY, marker=".", label="overall"
    )
    chosen = tuning["blend"]
    lines.append(ax.axvline(chosen, color="black", linestyle=":", label=f"chosen: {chosen:.3g}"))
    ax.set_xlabel("blend (0 is the ordinary fit)")
    ax.set_ylabel(f"held-out loss ({solution.objective})")
    overall_ax.legend(handles=lines, frameon=False)
    return ax
