"""An audit in words and tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fairopt.analysis.audit import LINEAR, MODEL, ORDINARY, Audit
from fairopt.analysis.audit.result import AS_GOOD
from fairopt.analysis.avoidable import FEWEST_TESTED, MATTERS, Avoidable
from fairopt.data.types import Label
from fairopt.grid import (
    Grid,
    Heading,
    Note,
    Part,
    Title,
    figure,
    group_name,
    percent,
    rmse_column,
    with_interval,
)
from fairopt.optim.solution import Solution
from fairopt.report import describe, head, plots, rates
from fairopt.validation.bootstrap import Change
from fairopt.validation.rates import LEVEL

#: A share that does not show in five digits.
NO_MARGIN = 1e-5
#: The underserved groups that a note names with their figures.
MOST_NAMED = 5


def parts(audit: Audit, frontier: Any = None) -> list[Part]:
    """The whole report."""
    best = audit.best_linear
    return [
        Title(f"Audit of a model, {best.loss} loss, objective {best.objective}"),
        audit.head.line,
        *describe.settings_text(best),
        *map(Note, notes(audit)),
        *head.missing_values(audit.head),
        *_avoidable(audit),
        *_slices(audit),
        *_by_group(audit),
        *_decisions(audit),
        *plots.frontier_section(frontier, best, LINEAR),
        Heading("The best linear model's certificate"),
        *describe.certificate(best),
    ]


def notes(audit: Audit) -> list[str]:
    """What a reader should know before acting on the tables."""
    if audit.misread is not None:
        findings = [f"There is no verdict. {audit.misread}"]
    else:
        findings = [_underserved(audit), *_worst_slice(audit), _verdict(audit), *_check(audit)]
    return [*findings, *_certainty(audit), *head.dropping_notes(audit.head)]


def underserved_notes(underserved: Mapping[Label, Avoidable], fit: Solution) -> list[str]:
    """For a report on one of our fits: whom it underserves, and whether noise has set it."""
    if not underserved:
        return []
    note = (
        "Underserved by this fit: on rows that it was not fitted to, a linear correction of the "
        f"group's own lowers the loss by {_avoidable_text(underserved, [*underserved])}."
    )
    worst = max(fit.group_losses, key=fit.group_losses.__getitem__)
    if worst not in underserved and fit.objective not in ("regret", "ratio"):
        note += (
            f" The worst group, {group_name(worst)}, is not among them, and may be only the "
            'noisiest. objective="regret" judges each group by what it could have.'
        )
    return [note]


def _avoidable_text(avoidable: Mapping[Label, Avoidable], labels: Sequence[Label]) -> str:
    """The first few groups, each with its avoidable share, for a sentence."""
    named = [f"{_share(avoidable[label])} for group {group_name(label)}" for label in labels]
    if len(named) > MOST_NAMED:
        named[MOST_NAMED:] = [f"and less for {len(named) - MOST_NAMED} more"]
    return "; ".join(named)


def _share(avoidable: Avoidable) -> str:
    return f"{percent(avoidable.share)} ({percent(avoidable.low)} to {percent(avoidable.high)})"


def _underserved(audit: Audit) -> str:
    if not audit.avoidable:
        return (
            "The predictions are labels, so no group or slice is tested for avoidable loss: that "
            "needs probabilities."
        )
    if audit.underserved:
        return (
            "Underserved: on rows that it was not fitted to, a correction of the model lowers the "
            f"loss by {_avoidable_text(audit.avoidable, audit.underserved)}. To fit one that does "
            "not need the group, use fairopt repair."
        )
    sentence = (
        f"No group is shown to be underserved: no correction lowers a group's loss by "
        f"{MATTERS:.0%} or more, beyond chance."
    )
    highs = {label: each.high for label, each in audit.avoidable.items() if each.high >= MATTERS}
    if highs:
        label = max(highs, key=highs.__getitem__)
        sentence += (
            f" The rows are too few to rule that out: for group {group_name(label)} it could be "
            f"as much as {percent(highs[label])}."
        )
    return sentence


def _worst_slice(audit: Audit) -> list[str]:
    if not audit.slices:
        return []
    worst, *others = audit.slices
    more = f" The table of slices has {len(others)} more." if others else ""
    return [
        f"The model is off where {worst.rule}: in that slice, of size {figure(worst.size)}, its "
        f"bias is {bias_text(worst.bias)}, and {_share(worst.avoidable)} of the loss is "
        f"avoidable.{more}"
    ]


def _avoidable(audit: Audit) -> list[Part]:
    if not audit.avoidable:
        return []
    underserved = set(audit.underserved)
    columns: dict[str, Sequence[Any]] = {
        "mean loss": [each.loss for each in audit.avoidable.values()],
        "avoidable": [rates.share_text(*each[:3]) for each in audit.avoidable.values()],
        "underserved": ["yes" if label in underserved else "no" for label in audit.avoidable],
    }
    key = (
        "The avoidable loss is the share that a correction of the model removes on rows that it "
        f"was not fitted to, with a {LEVEL:.0%} interval. The correction may depend on the group. "
        "A large loss with no avoidable share is noise, as far as these columns can tell. A group "
        f"of fewer than {FEWEST_TESTED} rows is never called underserved."
    )
    return [Heading("Who is underserved"), Grid.by_group([*audit.avoidable], columns), key]


def _slices(audit: Audit) -> list[Part]:
    if not audit.slices:
        return ["No slice was found in which the model is clearly off."] if audit.avoidable else []
    rows = [
        [each.rule, each.size, bias_text(each.bias), rates.share_text(*each.avoidable[:3])]
        for each in audit.slices
    ]
    key = (
        "Each rule was found on one half of the rows. Its bias, the mean of prediction less "
        "target, and the share of its loss that one shift removes were measured on the other half."
    )
    return [Heading("Slices"), Grid(["rule", "size", "bias", "avoidable"], rows), key]


def _linear_wins_on_new_rows(audit: Audit) -> bool:
    change = audit.on_new_rows
    return change is not None and change.gain > 0 and change.low > 0


def _verdict(audit: Audit) -> str:
    best, group = audit.best_linear, group_name(audit.worst_group)
    if audit.verdict == "worse":
        unconfirmed = audit.on_new_rows is not None and not _linear_wins_on_new_rows(audit)
        return (
            f"The model leaves group {group} worse off than it need be on these rows: its loss "
            f"is {figure(audit.worst)}, and a linear model keeps every group at or below "
            f"{figure(best.worst)}, which is {percent(Change(audit.worst, best.worst).gain)} "
            f"less.{' New rows do not confirm this.' if unconfirmed else ''}"
        )
    worst = f"worst group, {group}, has a loss of {figure(audit.worst)}"
    penalty = ", once its penalty is added" if describe.penalty_text(best) else ""
    if audit.verdict == "undecided":
        return (
            f"It is undecided whether a linear model would do better: the model's {worst}, and "
            f"the best linear model's lies from {figure(best.lower_bound)} to "
            f"{figure(best.value if penalty else best.worst)}{penalty}."
        )
    visibly_above = audit.worst > best.lower_bound + NO_MARGIN * abs(audit.worst)
    margin = f", by more than {AS_GOOD:.2%}," if visibly_above else ""
    sentence = (
        f"No linear model would do better{margin} on these features and rows: the model's "
        f"{worst}, and none can keep every group below {figure(best.lower_bound)}{penalty}."
    )
    if not best.coef.size:
        sentence += " The table has no features, so a linear model is a constant."
    return sentence


def _check(audit: Audit) -> list[str]:
    """How far the linear model's figure is to be trusted."""
    fitted = "The best linear model is fitted on these rows, which flatters it."
    change = audit.on_new_rows
    if change is None or audit.cross_validated is None:
        reason = head.skipped_line(audit.skipped) if audit.skipped else head.NOT_CHECKED
        return [f"{fitted} {reason}"]
    outcome = "The data cannot tell which is better for the worst group."
    if _linear_wins_on_new_rows(audit):
        outcome = "So the linear model is the better one for the worst group."
    elif (change.gain < 0 and change.high < 0) or change.rises_from_zero:
        outcome = (
            "So the audited model is the better one for the worst group, provided that it was "
            "not itself trained on these rows."
        )
    if change.low > 0 or change.high < 0:
        outcome = " ".join([outcome, *head.dependence_notes(audit.users_folds)])
    unchecked = [label for label in audit.sizes if label not in audit.cross_validated]
    return [
        f"{fitted} On new rows ({audit.source}) its worst group's loss is "
        f"{figure(change.after)} against the audited model's {figure(change.before)}"
        f"{head.gain_text(change)}. {outcome}",
        *head.unchecked_notes(unchecked),
    ]


def _certainty(audit: Audit) -> list[str]:
    if not audit.n_certain:
        return []
    return [
        f"The model gives the true class a probability of 0 in {audit.n_certain:,} of the rows. "
        "That log loss is infinite, and is counted as 36. If these are predicted classes, "
        "only the rates mean much: pass probabilities."
    ]


def grid(audit: Audit) -> Grid:
    """The table of losses."""
    columns = audit.columns()
    shown = {
        "size": columns["size"],
        MODEL: [*map(with_interval, columns["loss"], columns["low"], columns["high"])],
        "bias": [bias_text(each) for each in audit.bias.values()],
        LINEAR: columns["best_linear"],
    }
    if audit.cross_validated is not None:
        shown["cross-validated"] = columns["cross_validated"]
    return Grid.by_group([*audit.sizes], shown | rmse_column(audit.rmse))


def bias_text(bias: Any) -> str:
    """The bias for one target, or for each of several."""
    return " / ".join(map(figure, np.ravel(bias).tolist()))


def _by_group(audit: Audit) -> list[Part]:
    key = (
        f"{describe.group_loss_meaning(audit.best_linear)} The model's has a {LEVEL:.0%} "
        "bootstrap interval, which takes the rows to be independent. Bias is the mean of "
        "prediction less target. If the model was trained on these rows, its losses are likely to "
        "be higher on new ones."
    )
    return [Heading("Group by group"), plots.groups_picture(audit), grid(audit), key]


def _decisions(audit: Audit) -> list[Part]:
    """The audited model's rates, and then the linear models', on new rows if those were checked."""
    if audit.rates is None:
        return []
    rows = "by group" if audit.new_rates is None else "on new rows"
    return [
        Heading("Decisions"),
        *rates.parts(audit.rates, "by group", [MODEL]),
        rates.calibration_picture(audit.rates),
        Heading("The linear models' decisions"),
        *rates.parts(audit.new_rates or audit.rates, rows, [LINEAR, ORDINARY]),
    ]
