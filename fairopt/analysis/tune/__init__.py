"""Choosing, by cross-validation, how far to move from the ordinary fit towards the worst group.

`tune` runs the steps: `candidates` lists the fits to try (mostly those along `path`), `quadratics`,
`smoothed` or `refits` fits and measures them in each fold, and `path.choose` picks one.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fairopt.analysis.tune.candidates import Candidates, candidates_for
from fairopt.analysis.tune.path import choose, expected_worst
from fairopt.analysis.tune.refits import Deadline, OutOfTime, UnusableFold
from fairopt.arguments import integer, number
from fairopt.data.labels import label_text
from fairopt.data.threads import blas_for
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, LimitWarning, keeps_warnings, listing, quietly, unknown, warn
from fairopt.lowrank.problem import FairLowRank
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Interrupted, Solution
from fairopt.regression.problem import FairRegression
from fairopt.validation.folds import Folds, make_folds, repeats_for
from fairopt.validation.predictions import Scores, pool, power_mean

S = TypeVar("S", bound=Solution)

#: The share of a time limit that the folds may use. The rest is for the fit to all rows.
TIME_FOR_FOLDS = 0.7
#: A level with fewer rows is rare. It is not whole, since the count comes from a share.
RARE_ROWS = 2.5
#: The lists in ``info["tuning"]["results"]``.
RESULTS = ("blend", "worst", "expected_worst", "overall")


@keeps_warnings
def tune(problem: Problem[S], cv: Any = 5, seed: int | None = 0, **options: Any) -> S:
    """Fit for the worst group on new rows, as cautiously as cross-validation calls for.

    The min-max fit follows the noise of the groups that look worst in the sample. This tries fits
    from the ordinary one (tilt 0) towards the min-max one (tilt 1), and takes the smallest tilt
    whose expected worst loss on held-out rows is nearly the least. It then solves, on all rows::

        minimise  sum_g weight_g * loss_g + penalty

    The weights sum to 1. The tilt is the weight that was offered to the groups likely to be worst,
    and a small group takes only part of its offer. So the result is not that of
    ``problem.replace(blend=...)``. Low rank, p-norms and a user's norm are the exception: for them
    the candidates are the problem's own blends.

    Parameters
    ----------
    problem : FairRegression or FairLowRank
        Its loss, objective, sample weights, penalties, bounds and constraints are kept. Its own
        `blend` is ignored, and it may not have a `cap`.
    cv : int, scikit-learn splitter, or list of (train, test), default 5
        A number splits each group's rows at random into that many folds, twice if there are at most
        20,000 rows. Streamed and Dask rows take only a number, and a stream must give the same
        batches at every pass.
    seed : int or None, default 0
        For the folds, and for solvers that draw at random.
    **options
        Arguments of `solve` for the final problem, such as `solver` and `tol`. Under a
        `time_limit`, the folds that finish in time make the choice.

    Returns
    -------
    Solution
        Its `group_losses` are those of the training rows. Its value, bound and status describe the
        final problem on those rows, and say nothing of new ones. ``info["tuning"]`` holds:

        - "blend": the tilt that was chosen.
        - "problem" ("mixture" or "blend") and "description": what was finally minimised.
        - "groups" and "weights": the labels as text, and for a mixture their weights.
        - "results": the lists "blend", "worst", "expected_worst" and "overall", from the held-out
          rows. These rows made the choice, so ask `compare` for evidence that it holds.
        - "cv", "seed", "source" and "n_folds": the folds. "cv" is None unless it was a number.
        - "unchecked": the groups that no fold tested.
        - "timed_out": whether the time limit left some folds out.

    Warns
    -----
    FairoptWarning
        If a group is too small for the folds. It stays in training, and has no say in the choice.
        Also if a fold is left out because its training rows cannot be fitted, and if
        there are rare levels and no penalty.

    See Also
    --------
    fit : Tuned weights too, with curves and learnt penalties. It usually gains more.
    FairRegressorCV : The same as a scikit-learn estimator.
    plot_tuning : The held-out losses against the tilt.

    Examples
    --------
    A fifth of the rows follow another slope, so caution is not needed:

    >>> import fairopt as fo
    >>> rng = np.random.default_rng(0)
    >>> x, small = rng.normal(size=1000), np.arange(1000) < 200
    >>> y = np.where(small, 3 * x, x) + rng.normal(size=1000)
    >>> solution = tune(fo.FairRegression(fo.GroupedData(x[:, None], y, groups=small)))
    >>> solution.info["tuning"]["blend"] > 0.2, round(solution.coef.item()), str(solution.status)
    (True, 2, 'optimal')
    """
    started = time.perf_counter()
    problem = _checked(problem)
    if (solver := options.get("solver", "auto")) not in ("auto", *problem.registry):
        raise unknown("solver", solver, ["auto", *problem.solvers])  # now, not after the folds
    seed = None if seed is None else integer("seed", seed, 0)
    time_limit = options.get("time_limit", problem.settings.get("time_limit"))
    time_limit = None if time_limit is None else number("time_limit", time_limit)
    deadline = Deadline(time_limit)
    folds_deadline = Deadline(None if time_limit is None else TIME_FOR_FOLDS * time_limit)
    options["seed"] = seed

    data = problem.data
    _warn_of_rare_levels(problem)
    folds = make_folds(data, cv, seed, repeats_for(data))
    candidates = partial(candidates_for, problem, folds.checked, options, folds_deadline)
    final, record = tilted(problem, candidates, folds, folds_deadline)
    options["time_limit"] = deadline.remaining()
    solution = final.solve(**options)
    record["seed"] = seed
    seconds = time.perf_counter() - started
    return replace(solution, info=solution.info | {"tuning": record}, seconds=seconds)


def tilted(
    problem: Problem[Any], make: Callable[[], Candidates], folds: Folds, deadline: Deadline
) -> tuple[Problem[Any], dict[str, Any]]:
    """The candidate that the folds choose, and the record of that choice."""
    data = problem.data
    # Whatever the folds could say of the input, the problem or the final solve says too.
    with quietly(), blas_for(data.n_features), _nothing_to_keep():
        candidates = make()
        scores, refusals = _score_folds(candidates, folds, deadline)
        tested = sum((fold.sizes for fold in scores), np.zeros(data.n_groups)) > 0
        results, position = _judge(problem, candidates, scores, tested)
        final, record = candidates.final(position)
    unchecked = [data.labels[group] for group in np.flatnonzero(~tested)]
    _warn_of_gaps(unchecked, refusals, len(scores), len(folds))
    return final, record | {
        "blend": float(candidates.blends[position]),
        "groups": [label_text(label) for label in data.labels],
        "results": results,
        "cv": folds.n_splits,
        "source": folds.source,
        "n_folds": len(scores),
        "unchecked": [label_text(label) for label in unchecked],
        "timed_out": len(scores) + len(refusals) < len(folds),
    }


def _checked(problem: Any) -> Problem[Any]:
    """The problem without a blend of its own, if it can be tuned."""
    if not isinstance(problem, FairRegression | FairLowRank):
        raise InputError(
            f"tune takes a FairRegression or a FairLowRank, not {type(problem).__name__}."
        )
    if getattr(problem, "is_tuned", False):  # from a file, whose `solve` stands for `tune` or `fit`
        problem = problem.replace()
    if getattr(problem, "cap", None) is not None:
        raise InputError(
            "A problem with a cap has no blend to tune: the cap already says how much the worst "
            "group counts. Remove one of the two."
        )
    if problem.blend == 1:
        return problem
    with quietly():
        return problem.replace(blend=1.0)


def _warn_of_rare_levels(problem: Problem[Any]) -> None:
    """Without a penalty, a level's coefficient follows its few rows, whatever the weights."""
    if not isinstance(problem, FairRegression) or problem.specification.is_penalised:
        return
    data = problem.data
    rare = [
        name
        for feature in getattr(data.encoding, "features", ())
        for name, share in zip(feature.names, getattr(feature, "shares", None) or (), strict=False)
        if share * data.n_rows < RARE_ROWS
    ]
    if rare:
        warn(
            f"Rare levels, with one or two rows each: {listing(rare)}. Tuning chooses no penalty, "
            "so their coefficients follow noise. Use fairopt.fit, which shrinks them, or a ridge."
        )


@contextmanager
def _nothing_to_keep() -> Iterator[None]:
    """On Ctrl-C, do not offer a trial fit, made on part of the rows, as the best answer so far."""
    try:
        yield
    except Interrupted:
        raise KeyboardInterrupt from None


def _score_folds(
    candidates: Candidates, folds: Folds, deadline: Deadline
) -> tuple[list[Scores], list[str]]:
    """The held-out scores of the folds that finish in time, and why others could not be used."""
    scores, refusals = [], []
    for position, fold in enumerate(folds, 1):
        try:
            deadline.check()
            scores.append(candidates.score(fold))
        except OutOfTime:
            break
        except UnusableFold as reason:
            refusals.append(f"In fold {position}: {reason}")
        except InputError as error:
            raise InputError(
                f"While tuning, in fold {position} of {len(folds)}: {error}"
            ) from error
    return scores, refusals


def _judge(
    problem: Problem[Any], candidates: Candidates, scores: Sequence[Scores], tested: Array
) -> tuple[dict[str, list[float]], int]:
    """The held-out results by tilt, and the position of the chosen one."""
    if not tested.any():
        return {name: [] for name in RESULTS}, 0
    power = problem.loss.power
    held_out = pool(power, scores)
    losses = candidates.groups.losses(held_out.means)[:, tested]
    standard_errors = candidates.groups.standard_errors[tested]
    expected = np.array([expected_worst(each, standard_errors) for each in losses])
    # Every row is in equally many groups, so the mean over the groups is that over the rows.
    overall = power_mean(held_out.means.T, held_out.sizes[:, None], power)
    if problem.objective == "total":
        overall *= problem.data.moments.weights.sum() ** (1 / power)
    columns = candidates.blends, losses.max(axis=1), expected, overall
    results = {name: column.tolist() for name, column in zip(RESULTS, columns, strict=True)}
    return results, choose(expected, standard_errors[losses[0].argmax()])


def _warn_of_gaps(
    unchecked: Sequence[Label], refusals: Sequence[str], finished: int, n_folds: int
) -> None:
    """Say what the choice could not take into account."""
    basis = "which alone chose the tilt" if finished else "so there is no tilt"
    if refusals:
        warn(f"Tuning could use {finished} of {n_folds} folds, {basis}. {refusals[0]}")
    if finished + len(refusals) < n_folds:
        warn(
            f"Tuning reached its time limit after {finished} of {n_folds} folds, {basis}.",
            LimitWarning,
        )
    elif not n_folds:
        warn(
            "No group has enough rows to be both fitted and tested in one fold, so tuning returns "
            "the ordinary fit."
        )
    elif unchecked and finished:
        warn(
            f"Unchecked in tuning: no fold tests group {listing(unchecked)}. Its rows are fitted, "
            "but it had no say in the tilt."
        )
