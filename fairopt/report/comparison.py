"""A comparison in words and tables: the verdict on new rows, who gains, and who pays."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fairopt.analysis.compare import Comparison, HeldOut
from fairopt.analysis.compare.results import NO_CHANGE
from fairopt.analysis.frontier import Point
from fairopt.columns.solution import ColumnSolution
from fairopt.data.types import Array, Label
from fairopt.grid import (
    Grid,
    Heading,
    Note,
    Part,
    Picture,
    figure,
    group_name,
    percent,
    rmse_column,
    with_interval,
)
from fairopt.optim.solution import Solution
from fairopt.report import alarms, describe, plots, rates
from fairopt.report.audit import underserved_notes
from fairopt.report.describe import certificate_section, model_section
from fairopt.report.head import (
    NOT_CHECKED,
    WHAT_INTERVALS_COVER,
    dependence_notes,
    dropping_notes,
    gain_cell,
    gain_text,
    missing_values,
    skipped_line,
    unchecked_notes,
)
from fairopt.validation.bootstrap import Change
from fairopt.validation.rates import LEVEL

#: Losses closer than this share of the largest are equal. A min-max fit levels several groups, but
#: only to the solver's tolerance.
TIE = 5e-4
#: A smaller gain is not worth a change of model.
NEGLIGIBLE = 0.01

TRY_TUNING = (
    "Try --blend auto (in Python, fairopt.tune), which lets cross-validation choose how far to "
    "go from the ordinary fit."
)
ADDITIVE_KEY = '"Fair" is this model, and "ordinary" the plain linear one, with no penalty.'
OWN_BEST_KEY = "Own best is what a group could reach by itself on the training rows."
OWN_BESTS_ARE_OLD = (
    "A group's own best is that on the training rows, which flatters a small group. Such a "
    "group then tends to look worse on new rows, under every fit."
)
#: For the objectives that measure new rows against a figure of the training rows.
OLD_REFERENCES = {
    "regret": OWN_BESTS_ARE_OLD,
    "ratio": OWN_BESTS_ARE_OLD,
    "variance": "A loss here is the held-out error less the variance of the training rows.",
}
PENALTY_UNCHECKED = (
    "The ordinary fit shares the penalty. Whether the penalty itself helps was not checked, since "
    "a fit without it would be slow or is not determined by these rows."
)
NO_TILT = (
    "Tuning chose no tilt (blend 0), so the model is the ordinary fit, and is shown alone. On the "
    "rows that tuning held out, extra weight on the worst groups brought no clear gain."
)
SAME_ROWS = (
    "The test set has the group sizes and column means of the training rows, so it seems to be "
    "those rows again. Its figures then say nothing of new rows."
)


def notes(result: Comparison) -> list[str]:
    """What a reader should know before acting on the tables, the weightiest first."""
    new = None if result.held_out is None else result.held_out.baselines
    # A gain over a fit that the penalty has spoilt means little, so that alarm goes first.
    return [
        *([skipped_line(result.skipped)] if result.skipped else []),
        *alarms.penalty_alarms(result.baselines, new, _unpenalised_name(result)),
        *_verdict(result),
        *alarms.penalty_cautions(result.baselines, new, _unpenalised_name(result)),
        *alarms.constant_alarms(result.baselines, new, result.fair),
        *_shuffled_rows(result),
        *underserved_notes(result.avoidable, result.fair),
        *_rising_rates(result),
        *dropping_notes(result.head),
        *_weak_rival(result),
        *_lone_group(result),
        *_negligible_gain(result),
    ]


def _unpenalised_name(result: Comparison) -> str:
    if describe.has_rmse(result.fair) and not result.ordinary.specification.is_constrained:
        return "plain least squares"
    return "the ordinary fit without a penalty"


def _shares_penalty(result: Comparison) -> bool:
    return result.fair.specification.is_penalised and not result.is_additive


def _penalty_is_unchecked(result: Comparison) -> bool:
    return _shares_penalty(result) and result.baselines.worst is None


def _knows_own_bests(result: Comparison) -> bool:
    return not all(map(math.isnan, result.own_best.values()))


def _verdict(result: Comparison) -> list[str]:
    no_tilt = [NO_TILT] if result.is_one_model else []
    if result.held_out is None:
        return no_tilt
    if result.test_is_training:
        return [SAME_ROWS, *no_tilt]
    if result.is_one_model:
        verdict = f"{NO_TILT} {_worst_on_new_rows(result.held_out)}"
        return [verdict, *unchecked_notes(result.held_out.unchecked)]
    verdict = verdict_in_words(result.held_out)
    if result.held_out.rmse is not None and result.fair.objective == "mean":
        before, after = (figure(float(each.max())) for each in result.held_out.rmse.values())
        verdict += f" The worst RMSE, in the target's units, goes from {before} to {after}."
    if _shares_penalty(result):
        verdict += " Both fits are penalised."
    if result.can_tune and result.held_out.verdict in ("worse", "unconfirmed"):
        verdict += f" {TRY_TUNING}"
    return [verdict, *_sources_of_gain(result), *unchecked_notes(result.held_out.unchecked)]


def _sources_of_gain(result: Comparison) -> list[str]:
    """How much of an additive model's gain on new rows each stage brings."""
    if result.held_out is None or not result.held_out.stages or len(result.sizes) == 1:
        return []
    curves, weights = result.held_out.gain_by_stage.values()
    sentence = (
        f"Of the worst group's gain, {100 * curves:z.1f} points come from the curves (with the "
        f"pairs and the penalties), and {100 * weights:z.1f} from the groups' weights."
    )
    if max(curves, result.held_out.gain) > 1:  # as in `gain_text`
        first, second = (figure(each.worst.after) for each in result.held_out.stages.values())
        sentence = (
            f"The curves (with the pairs and the penalties) bring the worst group's loss to "
            f"{first}, and the groups' weights to {second}."
        )
    if abs(weights) >= NO_CHANGE and not result.fair.info.get("tuning", {}).get("blend"):
        sentence += " Only some folds chose a tilt: this model has none."
    return [sentence]


def _shuffled_rows(result: Comparison) -> list[str]:
    """A caution if the user chose the folds for tuning, but not those for the check."""
    held_out, tuning = result.held_out, result.fair.info.get("tuning")
    if held_out is None or tuning is None or tuning["cv"] or held_out.users_folds:
        return []
    if "cross-validation" not in held_out.source:
        return []
    return [
        "The model was tuned on your own folds, but this check shuffles the rows. If they are "
        "clustered or ordered in time, pass those folds as cv here too."
    ]


def _worst_on_new_rows(held_out: HeldOut) -> str:
    """The ordinary fit's worst group."""
    columns = held_out.columns()
    worst = int(np.argmax(columns["ordinary"]))
    return (
        f"On new rows its worst group is {group_name([*held_out.sizes][worst])}, with a loss of "
        f"{_with_intervals(held_out, 'ordinary')[worst]}."
    )


def _with_intervals(held_out: HeldOut, fit: str) -> list[str]:
    columns = held_out.columns()
    return [*map(with_interval, columns[fit], columns[f"{fit}_low"], columns[f"{fit}_high"])]


def _rising_rates(result: Comparison) -> list[str]:
    """A note if a group's mistakes are clearly more frequent. New rows decide, if there are any."""
    measured = (result.held_out or result).rates
    if measured is None or result.is_one_model:
        return []
    rows = "the training rows" if result.held_out is None else "new rows"
    return [f"{note} They were measured on {rows}." for note in measured.notes]


def _weak_rival(result: Comparison) -> list[str]:
    """A note if the ordinary fit loses even by its own measure."""
    new = result.held_out
    if result.is_additive and new is not None and new.baselines.constant is not None:
        return alarms.overfitted_rival(Change(new.baselines.constant.before, new.overall.before))
    if not isinstance(result.fair, ColumnSolution) or result.price > -NO_CHANGE:
        return []
    return [
        "The fair columns have the lower overall loss too, as the ordinary choice is only "
        "greedy. So the gain need not come from fairness alone."
    ]


def _lone_group(result: Comparison) -> list[str]:
    """A note if one group is the worst even at its own best, and so decides the fit."""
    if (
        result.fair.objective in ("regret", "ratio", "variance")
        or not result.fair.specification.is_min_max
    ):
        return []
    losses = result.fair.group_losses
    worst = max(losses, key=losses.__getitem__)
    others = [loss for label, loss in losses.items() if label != worst]
    if not (others and result.own_best[worst] > max(others)):
        return []
    return [
        f"One group, {group_name(worst)}, sets the fit alone: even its own best loss is above "
        "every other group's loss. If it is simply noisier, use the objective 'regret', which "
        "counts only what a model can change."
    ]


def _negligible_gain(result: Comparison) -> list[str]:
    if result.is_additive:  # it gains by its penalties too, which the training rows cannot show
        return []
    if abs(result.gain) >= NEGLIGIBLE or result.is_one_model or result.underserved:
        return []
    if not result.fair.specification.is_min_max:  # then a bolder fit might gain much on these rows
        return [
            f"This fit stays close to the ordinary one: their worst losses on the training rows "
            f"are within {NEGLIGIBLE:.0%} of each other."
        ]
    return [
        "Fairness changes next to nothing on the training rows: the ordinary fit's worst loss "
        f"is within {NEGLIGIBLE:.0%} of the fair fit's."
    ]


def training_grid(result: Comparison) -> Grid:
    """The table of the training rows, for print."""
    shown = {"ell_approximation": "pooled", "own_best": "own best"}
    columns = {shown.get(name, name): values for name, values in result.columns().items()}
    weights = columns.pop("weight")
    if not _knows_own_bests(result):
        del columns["own best"]
    if result.fair.group_weights is not None:
        columns["dual weight"] = [f"{weight:z.3f}" for weight in weights]
    if result.is_additive:  # its last section has these
        columns = {name: columns[name] for name in ("size", "ordinary", "fair")}
    return Grid.by_group([*result.sizes], columns | rmse_column(result.rmse))


def reading(result: Comparison) -> list[str]:
    """The gain and price on the training rows, the key to the table, and the notes."""
    return [_gain_and_price(result), _key(result), *notes(result)]


def _gain_and_price(result: Comparison) -> str:
    ordinary, fair = result.ordinary, result.fair
    gain = f"a gain of {percent(result.gain)}"
    if result.gain > 1:  # as in `gain_text`
        gain = f"a fall of {figure(ordinary.worst - fair.worst)}"
    return (
        f"On the training rows the worst group's loss goes from {figure(ordinary.worst)} to "
        f"{figure(fair.worst)}, {gain}. The overall loss goes from "
        f"{figure(ordinary.overall)} to {figure(fair.overall)}, {_price(result.price)}."
    )


def _price(rise: float) -> str:
    return f"a fall of {percent(-rise)}" if rise <= -NO_CHANGE else f"a price of {percent(rise)}"


def _key(result: Comparison) -> str:
    key = "Pooled is one ordinary fit in which all groups count equally (the ℓ-approximation)."
    if result.factor is not None and result.guarantee is not None:
        key += (
            f" Its value is {result.factor:.4g} times the fair one; its guarantee is "
            f"{result.guarantee:.4g} times the optimum."
        )
    if _knows_own_bests(result):
        key += f" {OWN_BEST_KEY}"
    if result.fair.group_weights is not None:
        key += " A dual weight is a group's share in setting the fair fit."
    return key


def opening(result: Comparison) -> list[Part]:
    """The title, the head and the conclusions."""
    unasked = result.held_out is None and result.skipped is None
    return [
        describe.title(result.fair),
        result.head.line,
        *describe.settings_text(result.fair),
        *([NOT_CHECKED] if unasked else []),
        *map(Note, notes(result)),
        *missing_values(result.head),
        describe.group_loss_meaning(result.fair) + f" {ADDITIVE_KEY}" * result.is_additive,
    ]


def on_new_rows(result: Comparison) -> list[Part]:
    """The section on new rows, if they were checked."""
    if result.held_out is None:
        return []
    reference = OLD_REFERENCES.get(result.fair.objective)
    return [
        Heading("Does it hold on new data?"),
        *held_out_tables(result.held_out),
        *([reference] if reference else []),
        *alarms.against_unpenalised(result.held_out.baselines, _unpenalised_name(result)),
    ]


def on_training_rows(result: Comparison) -> list[Part]:
    """The section on the training rows."""
    columns = result.columns()
    shows_rates = not result.is_additive or result.held_out is None
    return [
        Heading("Who gains and who pays on the training rows"),
        training_grid(result),
        _gain_and_price(result),
        who_is_affected(result.sizes, columns["ordinary"], columns["fair"]),
        *alarms.against_unpenalised(result.baselines, _unpenalised_name(result)),
        *([PENALTY_UNCHECKED] if _penalty_is_unchecked(result) else []),
        *([] if result.is_additive else [_key(result)]),
        *(result.rates.parts("on the training rows") if result.rates and shows_rates else []),
    ]


def _one_model(result: Comparison) -> list[Part]:
    """One table of the ordinary fit's losses, on new rows and on the training rows."""
    held_out, labels = result.held_out, [*result.sizes]
    columns: dict[str, Sequence[Any]] = {"size": [*result.sizes.values()]}
    key = []
    if held_out is not None:
        tested = dict(zip(held_out.sizes, _with_intervals(held_out, "ordinary"), strict=True))
        columns["new rows"] = [tested.get(label) for label in labels]
        key += [f"The losses on new rows have {LEVEL:.0%} intervals.", WHAT_INTERVALS_COVER]
    columns["training rows"] = [*result.fair.group_losses.values()]
    if result.rmse is not None:
        columns["training RMSE"] = result.rmse["fair"].tolist()
    if _knows_own_bests(result):
        columns["own best"] = [*result.own_best.values()]
        key.append(OWN_BEST_KEY)
    parts: list[Part] = [Heading("Group by group"), Grid.by_group(labels, columns)]
    if key:
        parts.append(" ".join(key))
    if (measured := (held_out or result).rates) is not None:
        rows = "on new rows" if held_out else "on the training rows"
        parts += rates.parts(measured, rows, ["ordinary"])
    return parts


def _by_group(result: Comparison) -> list[Part]:
    if result.is_one_model:
        return _one_model(result)
    return [*on_new_rows(result), *on_training_rows(result)]


def parts(result: Comparison) -> list[Part]:
    """The tables and sentences that are printed, in order."""
    return [*opening(result), *_by_group(result)]


def full_report(result: Comparison) -> list[Part]:
    """What a command prints: the same, with the model and its certificate."""
    return [
        *parts(result),
        *model_section(result.fair),
        *certificate_section(result.fair),
        *_weights_table(result),
    ]


def page(result: Comparison, frontier: Sequence[Point] | None) -> list[Part]:
    """The HTML file: the full report, with plots."""
    heading, *tables = _by_group(result)
    return [
        *opening(result),
        heading,
        plots.groups_picture(result.held_out or result, alone=result.is_one_model),
        *tables,
        *model_section(result.fair),
        *_calibration_section(result),
        *plots.frontier_section(frontier, result.fair, "fair"),
        *_tuning_section(result.fair),
        *certificate_section(result.fair),
        *_weights_table(result),
        Picture(partial(plots.plot_convergence, result.fair), "The value and the bound"),
    ]


def _weights_table(result: Comparison) -> list[Part]:
    """The columns that an additive model's other tables leave out."""
    if not result.is_additive:
        return []
    columns = result.columns()
    shown: dict[str, Sequence[Any]] = {
        "dual weight": [
            None if weight is None else f"{weight:z.3f}" for weight in columns["weight"]
        ],
        "pooled, training rows": columns["ell_approximation"],
    }
    if (new := result.held_out) is not None:
        tested = dict(zip(new.sizes, new.columns()["ell_approximation"], strict=True))
        shown["pooled, new rows"] = [tested.get(label) for label in result.sizes]
    key = (
        "A dual weight is a group's share in that weighted mean. Pooled is the loss of one linear "
        "fit in which all groups count equally (the ℓ-approximation)."
    )
    return [Grid.by_group([*result.sizes], shown), key]


def _calibration_section(result: Comparison) -> list[Part]:
    measured = (result.held_out or result).rates
    if measured is None:
        return []
    rows = "the training rows" if result.held_out is None else "new rows"
    key = "A group whose probabilities can be taken at face value lies on the diagonal."
    picture = rates.calibration_picture(measured, "ordinary" if result.is_one_model else "fair")
    return [Heading(f"Calibration on {rows}"), key, picture]


def _tuning_section(fit: Solution) -> list[Part]:
    if "tuning" not in fit.info or not fit.info["tuning"]["results"]["blend"]:
        return []
    key = "These held-out rows chose the tilt, so they explain the choice but do not confirm it."
    picture = Picture(partial(plots.plot_tuning, fit), "The held-out losses against the tilt")
    return [Heading("How the tilt was chosen"), key, picture]


def verdict_in_words(held_out: HeldOut) -> str:
    """The verdict on new rows, with its figures."""
    opening = {
        "holds": "the gain holds",
        "worse": "the fair fit is worse than the ordinary one",
        "same": "the fair fit does the same as the ordinary one",
        "unconfirmed": "the gain is not confirmed",
    }[held_out.verdict]
    among = ", for the groups that were checked" if held_out.unchecked else ""
    sentences = [
        f"On new rows {opening}{among}: the worst group's loss goes from "
        f"{figure(held_out.worst.before)} to {figure(held_out.worst.after)}"
        f"{gain_text(held_out.worst)}."
    ]
    if held_out.verdict == "unconfirmed":
        sentences.append("The data cannot tell which fit is better for the worst group.")
    if held_out.verdict in ("holds", "worse"):
        sentences += dependence_notes(held_out.users_folds)
    if abs(held_out.overall.gain) >= NO_CHANGE and held_out.verdict != "same":
        direction = "falls" if held_out.overall.gain > 0 else "rises"
        sentences.append(f"The overall loss {direction} by {percent(abs(held_out.overall.gain))}.")
    return " ".join(sentences)


def held_out_grid(held_out: HeldOut) -> Grid:
    """The table for print."""
    columns: dict[str, Sequence[Any]] = {
        "size": [*held_out.sizes.values()],
        "ordinary": _with_intervals(held_out, "ordinary"),
        "pooled": held_out.columns()["ell_approximation"],
        "fair": _with_intervals(held_out, "fair"),
    }
    if held_out.stages:  # an additive model's report has this column in its last section
        del columns["pooled"]
    return Grid.by_group([*held_out.sizes], columns | rmse_column(held_out.rmse))


def held_out_tables(held_out: HeldOut) -> list[Part]:
    """The evidence behind the verdict."""
    overall = (
        f"The mean loss over all these rows goes from {figure(held_out.overall.before)} to "
        f"{figure(held_out.overall.after)}, {_price(-held_out.overall.gain)}."
    )
    caption = f"Out of sample ({held_out.source}), with {LEVEL:.0%} bootstrap intervals:"
    ordinary, _, fair = held_out.losses.tolist()
    groups = who_is_affected(held_out.sizes, ordinary, fair)
    decisions = held_out.rates.parts("on new rows") if held_out.rates else []
    evidence: list[Part] = [caption, held_out_grid(held_out), f"{groups} {overall}"]
    return [*evidence, *_stages_table(held_out), WHAT_INTERVALS_COVER, *decisions]


def _stages_table(held_out: HeldOut) -> list[Part]:
    """From the linear model to the additive one, a step at a time."""
    if not held_out.stages:
        return []
    rows: list[list[Any]] = [
        ["ordinary linear", held_out.worst.before, None, held_out.overall.before, None]
    ]
    names = "+ curves, pairs and penalties", "+ the groups' weights"
    for name, (worst, overall) in zip(names, held_out.stages.values(), strict=True):
        gains = [gain_cell(worst), gain_cell(overall)]
        rows.append([name, worst.after, gains[0], overall.after, gains[1]])
    headers = ["model", "worst group", "gain", "all rows", "gain"]
    return ["Where the gain comes from. Each gain is over the line above:", Grid(headers, rows)]


def held_out_parts(held_out: HeldOut) -> list[Part]:
    """The tables and sentences that are printed, in order."""
    return [
        verdict_in_words(held_out),
        *unchecked_notes(held_out.unchecked),
        *held_out_tables(held_out),
    ]


def who_is_affected(
    sizes: Mapping[Label, float], ordinary: Sequence[float], fair: Sequence[float]
) -> str:
    """Name the worst groups with their sizes, since a gain that rests on few rows is fragile."""
    before, after = np.array(ordinary), np.array(fair)
    tie = TIE * np.abs([before, after]).max()
    labels = [*sizes]

    def worst_of(losses: Array) -> str:
        tied = np.flatnonzero(losses >= losses.max() - tie)
        if len(tied) > 1:
            return f"a tie of {len(tied):,} groups"
        label = labels[tied[0]]
        return f"group {group_name(label)}, of size {figure(sizes[label])}"

    first, second = worst_of(before), worst_of(after)
    sentence = f"The worst under the ordinary fit is {first}. Under the fair fit it is {second}."
    if first == second:
        sentence = f"The worst under both fits is {first}."
    payer = int(np.argmax(after - before))
    if after[payer] - before[payer] <= tie:
        return sentence
    return (
        f"{sentence} Group {group_name(labels[payer])} pays most: its loss rises from "
        f"{figure(before[payer])} to {figure(after[payer])}."
    )
