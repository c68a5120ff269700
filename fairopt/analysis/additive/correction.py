"""A cross-fitted correction to a model's scores, which may differ from group to group.

It measures what each group could have, and is not a model to keep: that is `repair`. In each fold,
an additive correction in the features and the old score is fitted to all groups. A large group then
fits its own on top. The shared one is also a column of that fit, so the group can undo what suits
only the others. A small group takes the shared one, and a shrunken shift.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from fairopt.analysis.additive.ridges import Prior, Targets, fit_ridges
from fairopt.analysis.additive.sample import Sample
from fairopt.analysis.additive.terms import MAX_CURVES, MAX_LEVELS, first_basis, prior_of
from fairopt.analysis.tune.quadratics import has_curvature, parabolas
from fairopt.data.grouped import GroupedData, local_block
from fairopt.data.runs import ONE_RUN
from fairopt.data.types import Array
from fairopt.errors import warn
from fairopt.model.basis import Curve
from fairopt.model.links import IDENTITY, LOGIT
from fairopt.model.losses import Loss, mean_losses, parse_loss
from fairopt.regression.additive import features_of
from fairopt.regression.repaired import with_old_scores
from fairopt.validation.folds import Fold

#: With more numeric features than this, the correction sees only the old score.
MAX_NUMBERS = MAX_LEVELS
#: A group has a fit of its own from this many training rows, and this many for each column.
LEAST_OWN_ROWS, LINE_ROWS_PER_COLUMN = 40, 0.5
#: It has curves of its own from this many rows for each column.
CURVE_ROWS_PER_COLUMN = 4
#: A small group's shift is shrunk as if so many more rows had called for none.
SHIFT_PRIOR_ROWS = 10
#: The largest shift of a score under a link: a factor of 55 in the odds or the mean.
LARGEST_SHIFT = 4.0
#: A correction starts from scores no further out than this, where the loss still has curvature.
FURTHEST_START = 10.0


def best_shift(loss: Loss, target: Array, scores: Array, weights: Array) -> float:
    """The number that, added to all scores, gives the least loss."""
    if loss.of_residual:
        return loss.best_constant(target - scores, weights)

    def shifted_loss(shift: float) -> float:
        return mean_losses(loss, target, scores + shift, weights, ONE_RUN)[0]

    return float(minimize_scalar(shifted_loss, bounds=(-LARGEST_SHIFT, LARGEST_SHIFT)).x)


def corrected_scores(
    data: GroupedData,
    loss: Loss,
    old: Array,
    groups: Sequence[Array],
    folds: Sequence[Fold],
    seed: int | None,
    curves: bool,
) -> list[Array]:
    """For each group's rows, the scores of a correction that did not see them, or NaN.

    The data have one target, and `old` has a score for each row.
    """
    block = local_block(data, "A correction")
    correction = _Correction(data, loss, old, seed, curves)
    corrected = [np.full(len(rows), np.nan) for rows in groups]
    for fold in folds:
        is_trained, is_tested = np.ones(len(old), bool), np.zeros(len(old), bool)
        is_trained[fold.withheld(block)] = False
        is_tested[fold.test(block)] = True
        found = correction.fold(groups, is_trained, is_tested)
        for rows, scores, new in zip(groups, corrected, found, strict=True):
            scores[is_tested[rows]] = new
    return corrected


class _Correction:
    """The basis, which is made without the target, and a sample of the rows in its columns."""

    def __init__(
        self, data: GroupedData, loss: Loss, old: Array, seed: int | None, curves: bool
    ) -> None:
        block = local_block(data, "A correction")
        self.loss = loss
        #: A loss without curvature is corrected by least squares, and then by its own best shift.
        self.smooth = loss if has_curvature(loss) else parse_loss("squared")
        self.y = block.Y[:, 0].astype(float)
        self.weights = block.weights_of(np.arange(len(old)))
        n_numbers = sum(feature.levels is None for feature in features_of(data))
        if n_numbers > MAX_NUMBERS:
            warn(
                f"With more than {MAX_NUMBERS} numeric features, the avoidable loss comes from a "
                "correction that sees only the model's own output and the group."
            )
        self.old = old
        if loss.link is not IDENTITY:
            centre = 0.0 if loss.link is LOGIT else float(np.log(self.y[self.weights > 0].mean()))
            self.old = np.clip(old, centre - FURTHEST_START, centre + FURTHEST_START)
        extended = with_old_scores(data, self.old, "old score", alone=n_numbers > MAX_NUMBERS)
        self.X = local_block(extended, "A correction").X
        self.sample = Sample.of(extended, self.smooth, seed)
        basis = first_basis(extended, self.sample, curves)
        others = dict(enumerate(basis.terms[:-1])) if n_numbers > MAX_CURVES else {}
        straight = {i: replace(t, n_waves=0) for i, t in others.items() if isinstance(t, Curve)}
        self.basis = basis.with_terms(straight)
        self.prior = prior_of(self.basis)
        self.Z = self.basis.expand(self.sample.X)
        #: Each row's position in the sample, or -1.
        self.places = np.full(len(old), -1)
        self.places[self.sample.positions] = np.arange(len(self.Z))
        #: The columns of Z without the features' curves. The old score keeps its curve.
        self.lines = np.ones(self.basis.width, bool)
        for term, columns in zip(self.basis.terms[:-1], self.basis.slices, strict=False):
            self.lines[columns.start + 1 :][: getattr(term, "n_waves", 0)] = False

    def fold(self, groups: Sequence[Array], is_trained: Array, is_tested: Array) -> Iterator[Array]:
        """The corrected scores of each group's tested rows."""
        sampled = self.sample.positions
        trained = np.flatnonzero(is_trained[sampled])
        shared, intercept = self._fit(self.Z[trained], trained, self.prior)
        # For the rows of the sample, and then for the tested rows outside it.
        change = np.full(len(self.old), np.nan)
        change[sampled] = self.Z @ shared + intercept
        others = np.flatnonzero(is_tested & (self.places < 0))
        change[others] = self.basis.product(self.X[others], shared) + intercept

        for rows in groups:
            tested, known = rows[is_tested[rows]], rows[is_trained[rows] & (self.places[rows] >= 0)]
            if not (len(tested) and len(known)):
                yield self.old[tested] + change[tested]
                continue
            if len(known) < max(LEAST_OWN_ROWS, LINE_ROWS_PER_COLUMN * self.lines.sum()):
                fitted, new = (self.old[each] + change[each] for each in (known, tested))
                shift = self._shrunken_shift(known, fitted)
            else:
                coef, shift = self._own_fit(self.places[known], shared)
                fitted, new = (
                    self.old[each] + self._product(each, coef) for each in (known, tested)
                )
            if self.smooth is not self.loss:
                shift = best_shift(self.loss, self.y[known], fitted, self.weights[known])
            yield self._within_evidence(new + shift, tested, known)

    def _fit(
        self, Z: Array, places: Array, prior: Prior, earlier: Array | float = 0.0
    ) -> tuple[Array, float]:
        """The slopes and intercept of a correction to rows of the sample, after an `earlier`."""
        targets = Targets(*(np.asarray(each)[places] for each in self.sample.targets))
        offset = self.old[self.sample.positions[places]] + earlier
        fit = fit_ridges(Z, targets, self.smooth, prior, offset=offset)
        return fit.coef, fit.intercept

    def _own_fit(self, places: Array, shared: Array) -> tuple[Array, float]:
        """A group's own correction, in all the columns of the basis."""
        columns = self.lines | (len(places) >= CURVE_ROWS_PER_COLUMN * self.basis.width)
        Z = self.Z[places]
        borrowed = Z @ shared
        spread = borrowed.std() or 1.0
        _, blocks = np.unique(np.append(self.prior.blocks[columns], -1), return_inverse=True)
        shapes, caution = (np.append(each[columns], 1.0) for each in self.prior[1:3])
        prior = Prior(blocks, shapes, caution, np.zeros(len(blocks), bool))
        centred = borrowed - borrowed.mean()
        design = np.column_stack([Z[:, columns], centred / spread])
        own, intercept = self._fit(design, places, prior, centred)
        kept = 1 + own[-1] / spread
        coef = kept * shared
        coef[columns] += own[:-1]
        return coef, intercept - kept * borrowed.mean()

    def _product(self, rows: Array, coef: Array) -> Array:
        places = self.places[rows]
        return (
            self.Z[places] @ coef if places.min() >= 0 else self.basis.product(self.X[rows], coef)
        )

    def _shrunken_shift(self, rows: Array, scores: Array) -> float:
        """One Newton step for a shift of these rows' scores."""
        _, slopes, curvatures = parabolas(self.smooth, self.y[rows], scores)
        weights = self.weights[rows]
        curvature = weights @ curvatures * (1 + SHIFT_PRIOR_ROWS / len(rows))
        return float(-(weights @ slopes) / curvature) if curvature else 0.0

    def _within_evidence(self, scores: Array, tested: Array, known: Array) -> Array:
        """So many rows cannot show that an event is rarer than one in their number."""
        if self.loss.link is IDENTITY:
            return scores
        old, limit = self.old[tested], np.log(len(known) + 1)
        if self.loss.link is LOGIT:
            return np.clip(scores, np.minimum(old, -limit), np.maximum(old, limit))
        return np.maximum(scores, old - limit)
