"""Whether a fair regression loses to a constant, or to the fit without its penalty, in words.

Each function takes the baselines on the training rows, and those on new rows if they were checked.
"""

from __future__ import annotations

from fairopt.analysis.compare.baselines import Baselines, PenaltyEffect
from fairopt.grid import figure, percent
from fairopt.optim.solution import Solution
from fairopt.report.describe import has_rmse
from fairopt.validation.bootstrap import Change

#: A fit with no use for its features ties with a constant. Only a larger share is a loss to it.
CONSTANT_MARGIN = 0.001
#: The shares by which a penalty may raise the worst and the overall loss without an alarm. The
#: second is larger, as some overall loss is a fair price for steadier small groups.
WORST_MARGIN = 0.02
OVERALL_MARGIN = 0.10


def constant_alarms(training: Baselines, new: Baselines | None, fair: Solution) -> list[str]:
    """An alarm if the fair fit is worse overall than a constant, on either set of rows."""
    findings = [
        f"{figure(change.after)} against {figure(change.before)} on {rows}"
        + (f" (R² of {figure(round(change.gain, 4))})" if has_rmse(fair) else "")
        for rows, change in (
            ("new rows", None if new is None else new.constant),
            ("the training rows", training.constant),
        )
        if change is not None and change.gain < -CONSTANT_MARGIN
    ]
    if not findings:
        return []
    alarm = (
        "The fair model is worse overall than a constant prediction, which uses no feature: its "
        f"mean loss is {', and '.join(findings)}."
    )
    if fair.specification.by_class:
        alarm += " That is usual when a rare class counts as much as a common one."
    return [alarm]


def overfitted_rival(from_constant: Change) -> list[str]:
    """A caution if the ordinary linear model loses to a constant on new rows."""
    if from_constant.gain >= -CONSTANT_MARGIN:
        return []
    return [
        "The ordinary linear model is an easy rival here. On new rows its mean loss is "
        f"{figure(from_constant.after)}, above the {figure(from_constant.before)} of a constant "
        "prediction, as can happen with rare levels, outliers or few rows."
    ]


def penalty_alarms(training: Baselines, new: Baselines | None, rival: str) -> list[str]:
    """An alarm if the penalty does harm.

    The ordinary fit shares the penalty, and differs from the `rival`, which has none, in nothing
    else. So it shows whether the penalty is to blame, and the fair fit whether harm is left.
    """
    shown = training if new is None else new
    if shown.worst is None or shown.overall is None:
        return []
    rows = "On the training rows" if new is None else "On new rows"
    advice = "Try a smaller penalty, or standardise the features."
    if _raises_worst(training, new) and _exceeds(WORST_MARGIN, shown.worst.fair, shown.worst):
        return [
            f"{rows} the penalty does harm: the fair fit's worst group's loss is "
            f"{_excess(shown.worst.fair, rival)}. The ordinary fit shares the penalty, so the gain "
            f"over it hides this. {advice}"
        ]
    if _raises(OVERALL_MARGIN, training.overall, None if new is None else new.overall):
        return [
            f"{rows} the penalty does harm overall: with it, even the ordinary fit's mean loss is "
            f"{_excess(shown.overall.ordinary, rival)}. {advice}"
        ]
    return []


def penalty_cautions(training: Baselines, new: Baselines | None, rival: str) -> list[str]:
    """A caution if the penalty swells the gain, though it leaves no harm in the fair fit."""
    shown = training if new is None else new
    if shown.worst is None or not _raises_worst(training, new):
        return []
    if penalty_alarms(training, new, rival):
        return []
    rows = "On the training rows" if new is None else "On new rows"
    return [
        f"{rows} the gain over {rival} is {percent(shown.worst.fair.gain)}. The rest of the gain "
        "only makes up for the penalty, which the ordinary fit shares."
    ]


def against_unpenalised(baselines: Baselines, rival: str) -> list[str]:
    """The gain over the fit without the penalty, if one was made."""
    if baselines.worst is None:
        return []
    change = baselines.worst.fair
    return [
        f"The ordinary fit shares the penalty. Under {rival} the worst group's loss is "
        f"{figure(change.before)}, and the fair fit's gain over that is {percent(change.gain)}."
    ]


def _raises_worst(training: Baselines, new: Baselines | None) -> bool:
    return _raises(WORST_MARGIN, training.worst, None if new is None else new.worst)


def _raises(margin: float, training: PenaltyEffect | None, new: PenaltyEffect | None) -> bool:
    """Whether the penalty raises a loss of the ordinary fit.

    New rows decide. If their interval leaves doubt, the training rows must agree.
    """
    in_training = training is not None and _exceeds(margin, training.ordinary, training)
    if new is None:
        return in_training
    return _exceeds(margin, new.ordinary, new) and (new.ordinary.high < 0 or in_training)


def _exceeds(margin: float, penalised: Change, effect: PenaltyEffect) -> bool:
    return penalised.after > effect.on_new_rows + margin * abs(effect.on_new_rows)


def _excess(change: Change, rival: str) -> str:
    share = f"{percent(-change.gain)} " if change.gain < 0 else ""  # none if the rival's loss is 0
    return f"{figure(change.after)}, {share}above the {figure(change.before)} of {rival}"
