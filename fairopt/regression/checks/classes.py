"""Checks for a yes-or-no target: its values, groups with one class, and separable classes.

Classes are separable along a direction that moves no row's score the wrong way, and some row's the
right way. The logistic loss then falls for ever, so there is no best model, and a solver stops
where further gain is negligible. By then it is sure of the separated rows. So the direction to test
is the part of the model that changes no score of which it is unsure.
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

#: A model is sure of a row whose score is this far on the right side: odds of 1,000 to 1.
SURE_SCORE = 7.0
#: A unit direction changes no unsure score if their mean square change is below this.
UNSEEN_EIGENVALUE = 1e-10
#: A change of score below this, relative to the direction's length, is rounding error.
SCORE_ROUNDING = 1e-6
#: A feature is named as a cause if its part of the direction is this share of the largest part.
NAMED_SHARE = 0.2


def check_target(data: GroupedData, loss: Loss) -> None:
    """Refuse a target that the loss cannot take."""
    if not loss.is_binary:
        if data.classes is not None and any(isinstance(name, str) for name in data.classes):
            raise InputError(
                f"The target holds the classes {listing(data.classes)}, not numbers. "
                "Use loss='logistic', or the command 'fairopt classify'."
            )
        return
    counts = data.rows.fold(_class_counts, partial(np.sum, axis=0))
    if not counts.all():
        only = (data.classes or (0, 1))[int(counts.argmax())]
        raise InputError(f"The logistic loss needs both classes, but y is {only!r} in every row.")


def check_both_classes(data: GroupedData, objective: str) -> None:
    """Refuse a group with one class, under an objective that divides by its least loss."""
    moments = data.moments
    share_of_ones = moments.origin[-1] + moments.means[:, -1]
    has_zeros = data.membership @ (share_of_ones < 1) > 0
    has_ones = data.membership @ (share_of_ones > 0) > 0
    pairs = zip(data.labels, has_zeros & has_ones, strict=True)
    if one_class := [label for label, has_both in pairs if not has_both]:
        raise UndefinedObjectiveError(
            f"Group {listing(one_class)} has one class only, so its own best loss is 0, and the "
            f"objective {objective!r} divides by that. Use the objective 'mean' or 'regret'."
        )


def separation(oracle: RowOracle, point: Array, names: tuple[str, ...] | None) -> str | None:
    """A warning that says what separates the classes, or None if nothing was found to."""
    preconditioner, transform = oracle.preconditioner, oracle.transform
    moments = preconditioner.scatter.moments
    of_sure = oracle.pieces.fold(partial(_sure_gram, oracle.model(point)), partial(np.sum, axis=0))
    if not of_sure.any():
        return None
    of_all = FactorOracle.of(preconditioner).hessian(np.ones(len(moments.keys))) / 2
    of_unsure = (of_all - transform.T @ of_sure @ transform) / moments.weights.sum()
    values, vectors = np.linalg.eigh(of_unsure)
    unseen = vectors[:, values < UNSEEN_EIGENVALUE]
    direction = unseen @ (unseen.T @ point)
    if not direction.any():
        return None

    rounding = SCORE_ROUNDING * float(np.linalg.norm(direction))
    count = partial(_count_moves, transform @ direction, rounding)
    n_helped, n_harmed = oracle.pieces.fold(count, partial(np.sum, axis=0))
    if n_harmed or not n_helped:
        return None
    parts = np.abs(preconditioner.scales * (preconditioner.basis @ direction))
    causes = [j for j in np.argsort(-parts).tolist() if parts[j] >= NAMED_SHARE * parts.max()]
    named = listing(causes if names is None else [names[j] for j in causes])
    extent = "every row" if n_helped == moments.counts.sum() else f"{n_helped:,} of the rows"
    return (
        f"The classes are separable: the class of {extent} is predicted without error, mainly by "
        f"feature {named}. The log loss keeps falling as the coefficients grow, so their size is "
        "arbitrary and the probabilities are too sure. Add a penalty, such as ridge=1e-3."
    )


def dwarfed_message(columns: Array, names: tuple[str, ...] | None) -> str:
    """A warning for features whose huge values have kept a solver from a proof."""
    named = listing([j if names is None else names[j] for j in columns.tolist()])
    return (
        f"In feature {named}, some values are so huge that the differences among the others are "
        "lost to rounding. The model may ignore those differences, and is not proven best. If the "
        "huge values stand for 'unknown', mark them as missing. If not, take a logarithm."
    )


def _class_counts(block: Block) -> Array:
    """How many rows have each class. Any other value is an error."""
    y = block.Y[:, 0]
    counted = np.ones(len(y), bool) if block.weights is None else block.weights > 0
    if (other := counted & (y != 0) & (y != 1)).any():
        row = int(other.argmax())
        raise InputError(
            f"The logistic loss needs y to be 0 or 1; row {block.first_row + row} has {y[row]:g}. "
            "FairClassifier takes any two labels."
        )
    ones = sum(np.count_nonzero(y[rows]) for rows in block.cells.values())
    return np.array([sum(map(len, block.cells.values())) - ones, ones])


def _margins(model: Array, piece: Piece) -> Array:
    """The scores, signed so that the right side is positive."""
    return (2 * piece.target - 1) * piece.predict(model)


def _sure_gram(model: Array, piece: Piece) -> Array:
    sure = np.flatnonzero(_margins(model, piece) > SURE_SCORE)
    return weighted_gram(piece.design[sure], piece.weights[sure])


def _count_moves(change: Array, rounding: float, piece: Piece) -> Array:
    """How many rows a change of the model moves the right way, and how many the wrong way."""
    margins = _margins(change, piece)
    return np.array([np.count_nonzero(margins > rounding), np.count_nonzero(margins < -rounding)])
