"""Checks of the target: its range, groups in which it is constant, and separation.

A target can lie at an end of the range of the means, as either class does, or a count of zero. The
loss of such a row falls for ever as its score moves that way. Rows are separable along a direction
that moves some of their scores that way, and no other score at all. There is then no best model,
and a solver stops where further gain is negligible. By then it is sure of the separated rows. So
the direction to test is the part of the model that changes no score of which it is unsure.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import InputError, UndefinedObjectiveError, listing
from fairopt.model.losses import Loss
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.oracles.rows import Piece, RowOracle, weighted_gram
from fairopt.regression.program.regulariser import Regulariser

#: A model is sure of a row whose score is this far on the right side: odds of 1,000 to 1, or
#: a thousandth of the mean count.
SURE_SCORE = 7.0
#: A unit direction changes no unsure score if their mean square change is below this.
UNSEEN_EIGENVALUE = 1e-10
#: A change of score below this, relative to the direction's length, is rounding error.
SCORE_ROUNDING = 1e-6
#: A feature is named as a cause if its part of the direction is this share of the largest part.
NAMED_SHARE = 0.2


def check_target(data: GroupedData, loss: Loss) -> None:
    """Refuse a target that the loss cannot take."""
    if not loss.is_binary and any(isinstance(name, str) for name in data.classes or ()):
        raise InputError(
            f"The target holds the classes {listing(data.classes or ())}, not numbers. "
            "Use loss='logistic', or the command 'fairopt classify'."
        )
    if loss.of_residual:
        return
    n_rows, *at_ends = data.rows.sum(partial(_count_ends, loss))
    if n_rows not in at_ends:
        return
    if loss.is_binary:
        only = (data.classes or (0, 1))[at_ends.index(n_rows)]
        raise InputError(f"The logistic loss needs both classes, but y is {only!r} in every row.")
    end = loss.link.range[at_ends.index(n_rows)]
    raise InputError(f"y is {end:g} in every row, so the loss {loss.name!r} has no best model.")


def check_target_varies(data: GroupedData, loss: Loss, objective: str) -> None:
    """Refuse a group that is all at one end of the range, if the objective divides by its best."""
    if loss.of_residual:
        return
    low, high = loss.link.range
    means = data.moments.origin[-1] + data.moments.means[:, -1]
    varies = (data.membership @ (means > low) > 0) & (data.membership @ (means < high) > 0)
    if constant := [data.labels[group] for group in np.flatnonzero(~varies)]:
        what = "one class only" if loss.is_binary else "the same target in every row"
        raise UndefinedObjectiveError(
            f"Group {listing(constant)} has {what}, so its own best loss is 0, and the "
            f"objective {objective!r} divides by that. Use the objective 'mean' or 'regret'."
        )


def separation(
    oracle: RowOracle, point: Array, names: tuple[str, ...] | None, regulariser: Regulariser | None
) -> str | None:
    """A warning that says what separates some rows, or None if nothing was found to."""
    preconditioner, transform, loss = oracle.preconditioner, oracle.transform, oracle.loss
    moments = preconditioner.scatter.moments
    sure_gram = partial(_sure_gram, loss, oracle.model(point))
    of_sure = oracle.pieces.sum(sure_gram)
    if not of_sure.any():
        return None
    of_all = FactorOracle.of(preconditioner).hessian(np.ones(len(moments.keys))) / 2
    of_unsure = (of_all - transform.T @ of_sure @ transform) / moments.weights.sum()
    if regulariser is not None:  # a coefficient that has a penalty cannot grow for ever
        penalised = regulariser.matrix[~regulariser.penalty.is_free]
        of_unsure += penalised.T @ penalised
    values, vectors = np.linalg.eigh(of_unsure)
    unseen = vectors[:, values < UNSEEN_EIGENVALUE]
    direction = unseen @ (unseen.T @ point)
    if not direction.any():
        return None

    rounding = SCORE_ROUNDING * float(np.linalg.norm(direction))
    count = partial(_count_moves, loss, transform @ direction, rounding)
    n_helped, n_harmed = oracle.pieces.sum(count)
    if n_harmed or not n_helped:
        return None
    parts = np.abs(preconditioner.scales * (preconditioner.basis @ direction))
    causes = [j for j in np.argsort(-parts).tolist() if parts[j] >= NAMED_SHARE * parts.max()]
    named = listing(causes if names is None else [names[j] for j in causes])
    extent = "every row" if n_helped == moments.counts.sum() else f"{n_helped:,} of the rows"
    if not loss.is_binary:
        return (
            f"Some rows are separable: the target is 0 in {extent}, which can be told from the "
            f"others, mainly by feature {named}. The loss keeps falling as the coefficients grow, "
            "so their size is arbitrary and those predictions are too near to 0. Add a penalty, "
            "such as ridge=1e-3, or use fairopt.fit, which learns one."
        )
    return (
        f"The classes are separable: the class of {extent} is predicted without error, mainly by "
        f"feature {named}. The log loss keeps falling as the coefficients grow, so their size is "
        "arbitrary and the probabilities are too sure. Add a penalty, such as ridge=1e-3, or "
        "use fairopt.fit, which learns one."
    )


def sentinel_message(columns: Array, names: tuple[str, ...] | None) -> str:
    """A warning for features whose huge values have kept a solver from a proof."""
    named = listing([j if names is None else names[j] for j in columns.tolist()])
    return (
        f"In feature {named}, some values are so huge that the differences among the others are "
        "lost to rounding. The model may ignore those differences, and is not proven best. If the "
        "huge values stand for 'unknown', mark them as missing. If not, take a logarithm."
    )


def check_range(loss: Loss, block: Block) -> None:
    """Refuse a target that is out of the loss's range, and name its row."""
    y = block.Y[:, 0]
    if (outside := _counted(block) & ~loss.takes(y)).any():
        row = int(outside.argmax())
        advice = " FairClassifier takes any two labels." if loss.is_binary else ""
        raise InputError(
            f"The {loss.name} loss needs y to be {loss.target_range}; "
            f"row {block.first_row + row} has {y[row]:g}.{advice}"
        )


def _counted(block: Block) -> Array:
    """A mask of the rows in some cell, which those of weight zero or withheld by a fold are not."""
    counted = np.zeros(len(block.Y), bool)
    for rows in block.cells.values():
        counted[rows] = True
    return counted


def _count_ends(loss: Loss, block: Block) -> Array:
    """How many rows there are, and how many at each end of the range. One outside is an error."""
    check_range(loss, block)
    y, counted = block.Y[:, 0], _counted(block)
    low, high = loss.link.range
    return np.count_nonzero([counted, counted & (y == low), counted & (y == high)], axis=1)


def _right_sides(loss: Loss, piece: Piece) -> Array:
    """The way in which each row's score can move for ever to its gain: 1, -1, or 0 for neither."""
    low, high = loss.link.range
    return (piece.target == high).astype(float) - (piece.target == low)


def _sure_gram(loss: Loss, model: Array, piece: Piece) -> Array:
    sure = np.flatnonzero(_right_sides(loss, piece) * piece.predict(model) > SURE_SCORE)
    return weighted_gram(piece.design[sure], piece.weights[sure])


def _count_moves(loss: Loss, change: Array, rounding: float, piece: Piece) -> Array:
    """How many rows a change of the model moves the right way, and how many any other way."""
    moves = piece.predict(change)
    n_helped = np.count_nonzero(_right_sides(loss, piece) * moves > rounding)
    return np.array([n_helped, np.count_nonzero(np.abs(moves) > rounding) - n_helped])
