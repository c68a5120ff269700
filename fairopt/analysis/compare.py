"""The fair fit beside the ordinary one, group by group: who gains, who pays, and how much."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fairopt.analysis.held_out import HeldOut, fraction_of, frame_by_group, held_out
from fairopt.core.grid import Grid, Printed, figure
from fairopt.core.pooled import pooled_fit
from fairopt.core.problem import Problem
from fairopt.core.solution import Solution
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.labels import label_text
from fairopt.data.types import Label
from fairopt.errors import InputError

NEGLIGIBLE = 0.01


@dataclass(frozen=True, repr=False)
class Comparison(Printed):
    """Three solutions of one problem. Losses are on the objective's scale."""

    ordinary: Solution
    ell_approximation: Solution
    fair: Solution
    sizes: dict[Label, float]
    own_best: dict[Label, float]
    guarantee: float | None  # the most that `factor` could be
    held_out: HeldOut | None = None

    @property
    def gain(self) -> float:
        """How much lower the worst loss is than the ordinary fit's, as a fraction of that."""
        return float(fraction_of(self.ordinary.worst, self.ordinary.worst - self.fair.worst))

    @property
    def price(self) -> float:
        """How much higher the overall loss is than the ordinary fit's, as a fraction of that."""
        return float(fraction_of(self.ordinary.overall, self.fair.overall - self.ordinary.overall))

    @property
    def factor(self) -> float | None:
        """The ℓ-approximation's value over the fair one."""
        return self.ell_approximation.value / self.fair.value if self.fair.value > 0 else None

    @property
    def notes(self) -> list[str]:
        """What a reader should know before acting on the table."""
        losses, notes = self.fair.group_losses, []
        worst = max(losses, key=losses.__getitem__)
        others = [loss for label, loss in losses.items() if label != worst]
        on_own_scale = self.fair.objective in ("mean", "total", "relative")
        if others and on_own_scale and self.own_best[worst] > max(others):
            notes.append(
                f"One group, {label_text(worst)}, sets the fit alone: even its own best loss is "
                "above every other group's loss, so no model can level them. If it is simply "
                "noisier, use the objective 'regret', which counts only what a model can change."
            )
        if abs(self.gain) < NEGLIGIBLE:
            notes.append(
                "Fairness changes next to nothing here: the ordinary fit's worst loss is within "
                f"{NEGLIGIBLE:.0%} of the fair fit's."
            )
        return notes

    def columns(self) -> dict[str, Sequence[Any]]:
        weights = self.fair.group_weights
        return {
            "size": [*self.sizes.values()],
            "ordinary": [*self.ordinary.group_losses.values()],
            "ell_approximation": [*self.ell_approximation.group_losses.values()],
            "fair": [*self.fair.group_losses.values()],
            "own_best": [*self.own_best.values()],
            "weight": [None if weights is None else weights[label] for label in self.sizes],
        }

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group([*self.sizes], self.columns())

    def grid(self) -> Grid:
        shown = {"ell_approximation": "pooled", "own_best": "own best"}
        columns = {shown.get(name, name): values for name, values in self.columns().items()}
        weights = columns.pop("weight")
        if self.fair.group_weights is not None:
            columns["dual weight"] = [f"{weight:.3f}" for weight in weights]
        return Grid.by_group([*self.sizes], columns)

    def reading(self) -> list[str]:
        ordinary, fair = self.ordinary, self.fair
        lines = [
            f"The worst group's loss goes from {figure(ordinary.worst)} to {figure(fair.worst)}, a "
            f"gain of {self.gain:.1%}. The overall loss goes from {figure(ordinary.overall)} to "
            f"{figure(fair.overall)}, a price of {self.price:.1%}."
        ]
        pooled = "Pooled is the paper's ℓ-approximation: one ordinary fit with the groups weighted."
        if self.factor is not None and self.guarantee is not None:
            pooled += (
                f" Its value is {self.factor:.4g} times the fair one; its guarantee is "
                f"{self.guarantee:.4g} times."
            )
        return [*lines, pooled, *self.notes]

    def parts(self) -> list[Grid | str]:
        return [self.grid(), *self.reading(), *(self.held_out.parts() if self.held_out else [])]


def _guarantee(problem: Problem[Any]) -> float | None:
    """The most times the optimum that the ℓ-approximation's value can be."""
    capped = getattr(problem, "cap", None) is not None
    if problem.kind == "columns" or capped:  # the pooled choice of columns is greedy
        return None
    if problem.objective == "regret" and problem.loss.power > 1:
        return None
    return float(problem.data.n_groups ** (1 / problem.loss.power))


def compare(
    problem: Problem[Any],
    solution: Solution | None = None,
    *,
    cv: int | None = None,
    test: GroupedData | None = None,
    seed: int | None = 0,
    **settings: Any,
) -> Comparison:
    """Solve three ways and tabulate. `solution` is the fair one, if it is already at hand.

    With `cv` folds (stratified by group) or a `test` set, add the same table out of sample, with
    bootstrap intervals. Other keywords go to `problem.solve`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"compare takes a problem, not {type(problem).__name__}.")
    fair = problem.solve(seed=seed, **settings) if solution is None else solution
    if tuple(fair.group_losses) != problem.data.labels or fair.objective != problem.objective:
        raise InputError("The solution is for other groups or another objective than the problem.")
    fits = [pooled_fit(problem, weighted=False), pooled_fit(problem, weighted=True), fair]
    evidence = None
    if cv is not None or test is not None:
        evidence = held_out(problem, fits, cv, test, seed, {**problem.settings, **settings})
    own_best = by_label(problem.data, problem.group_loss(problem.own_best))
    return Comparison(
        fits[0], fits[1], fair, problem.data.sizes, own_best, _guarantee(problem), evidence
    )
