"""Fitting in parts, for the problems that need only the groups' statistics."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

from sklearn.utils.metaestimators import available_if

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, assemble
from fairopt.data.schema import Alignment
from fairopt.data.sources.streaming import Streamed, refuse_second_pass
from fairopt.data.summary import Summary, factor_size, merge_summaries, summarise
from fairopt.errors import InputError, UndefinedObjectiveError, warn
from fairopt.estimators.base import FairEstimator

#: The most numbers in factors that `fit` forms only so that `partial_fit` can go on from it.
MAX_SPARE_FACTORS = 2**24


def _needs_one_pass(estimator: IncrementalEstimator) -> bool:
    """The condition for having `partial_fit`, in the form that `available_if` takes."""
    if not estimator._is_one_pass():
        raise AttributeError("partial_fit keeps no rows, so it takes the squared loss alone.")
    return True


class IncrementalEstimator(FairEstimator):
    """An estimator that keeps the statistics of the rows so far, and can add to them."""

    __metadata_request__partial_fit: ClassVar = {"sensitive_features": True}

    #: None after a fit that kept no statistics, and absent before any rows are seen.
    _summary: Summary | None

    @available_if(_needs_one_pass)  # type: ignore[untyped-decorator]
    def partial_fit(
        self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Add rows, and solve for all rows so far. Only their statistics are kept.

        While a group has too few rows for the objective "ratio" or "relative" to be defined, the
        rows are kept, the model is not updated, and a warning says so. After an error, the
        estimator is as it was before the call.

        Parameters
        ----------
        X, y, sensitive_features, sample_weight
            As in `fit`. Either all batches have labels or none has. Named targets and label
            columns are matched by name to those of the first batch.

        Returns
        -------
        self
        """
        with self._unchanged_on_failure():
            is_first = not hasattr(self, "_summary")
            block = self._checked_block(X, y, sensitive_features, sample_weight, reset=is_first)
            self._summary = summarise(block) if is_first else self._summary_with(block)
            no_rows = Streamed[Block](refuse_second_pass)
            data = assemble(no_rows, self._summary, self.overlapping, self._feature_names)
            try:
                self._fit_data(data)
            except UndefinedObjectiveError as error:
                warn(f"The rows are kept, but the model waits for more of them. {error}")
        return self

    def _is_one_pass(self) -> bool:
        """Whether the statistics are all that the problem needs."""
        return True

    def _summary_with(self, block: Block) -> Summary:
        """The statistics so far, with those of a further batch."""
        earlier = self._summary
        if earlier is None:
            raise InputError(
                "partial_fit cannot add to this fit, which kept no statistics: its loss was not "
                "the squared one, or its data were too wide. Call fit with all of the rows."
            )
        schema = earlier.schema
        # An old pickle does not say whether it had labels. Without them, its only label is 0.
        if schema.labelled is None and set(earlier.cells) != {(0,)}:
            schema = replace(schema, labelled=True)
        batch = block.aligned(Alignment.of(block.schema, schema, "This batch"))
        # Statistics do not depend on whether their rows were sparse.
        return merge_summaries([earlier, replace(summarise(batch), schema=earlier.schema)])

    def _fit_data(self, data: GroupedData) -> None:
        """Solve, and keep the statistics if `partial_fit` can use them."""
        super()._fit_data(data)
        summary = data.moments.summary
        if not self._is_one_pass():
            self._summary = None
        elif isinstance(summary, Summary):
            self._summary = summary
        elif summary.is_complete or factor_size(summary.block) <= MAX_SPARE_FACTORS:
            self._summary = summary.complete
        else:
            self._summary = None
