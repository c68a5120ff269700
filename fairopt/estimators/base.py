"""What the estimators share: checking input, solving, fitting in parts, and failing cleanly."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from fairopt.analysis.tune import tune
from fairopt.data.arrays import find_faulty_cell, refuse_dates, unmasked
from fairopt.data.block import Alignment, Block
from fairopt.data.frames import column_names, offers, target_names, warn_if_reordered
from fairopt.data.grouped import GroupedData, assemble, check_labels
from fairopt.data.sources import InMemory
from fairopt.data.sources.distributed import computed_together
from fairopt.data.sources.local import Streamed, refuse_second_pass
from fairopt.data.summary import Summary, factor_size, merge_summaries, summarise
from fairopt.data.types import Matrix
from fairopt.errors import InputError, UndefinedObjectiveError, listing, warn
from fairopt.estimators.state import packed, unpacked
from fairopt.optim.problem import Problem

#: Seeds that are drawn from a random generator are below this.
SEED_LIMIT = 2**31 - 1
#: The most numbers in factors that `fit` forms only so that `partial_fit` can go on from it.
MAX_SPARE_FACTORS = 2**24

FLOATS = (np.float64, np.float32)

# scikit-learn's checks save and restore the process's warning filters, which goes wrong if two
# threads overlap.
WARNING_FILTERS_LOCK = threading.RLock()


class FairEstimator(BaseEstimator):
    """A subclass says how to state the problem, and copies the model out of `solution_`."""

    # `fit`'s argument cannot be called `groups`: model selection would keep it for its splitter.
    __metadata_request__fit: ClassVar = {"sensitive_features": True}
    __metadata_request__score: ClassVar = {"sensitive_features": True}

    overlapping: bool
    solver: str
    tol: float
    time_limit: float | None
    random_state: Any
    solver_options: dict[str, Any] | None
    #: The names of X's and y's columns in `fit`. scikit-learn records only X's, and only text.
    _column_names: tuple[str, ...] | None = None
    _target_names: tuple[str, ...] | None = None

    def fit(
        self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The target. Transformers ignore it.
        sensitive_features : array-like, table, dict or list of columns
            The group labels: one column or several. Without them, all rows form one group.
        sample_weight : array-like of shape (n_samples,), optional
            Weight 2 acts as a repeated row, and weight 0 as an absent one.

        Returns
        -------
        self
        """
        with self._unchanged_on_failure():
            block = self._checked_block(X, y, sensitive_features, sample_weight, reset=True)
            data = assemble(InMemory([block]), None, self.overlapping)
            self._fit_data(data)
        return self

    def _fit_data(self, data: GroupedData) -> None:
        """Solve, and set the fitted attributes."""
        if data.schema.labelled is False:
            warn(f"No sensitive_features were given, so {self._groups_without_labels()}.")
        check_labels(data)
        self.solution_ = self._find_solution(data)
        self._set_fitted_attributes(data)

    def _groups_without_labels(self) -> str:
        """What is fitted if no labels are given, in words."""
        return "all rows form one group: the ordinary fit"

    def _find_solution(self, data: GroupedData) -> Any:
        """State the problem and solve it."""
        return self._problem(data).solve(**self._solver_settings())

    def _problem(self, data: GroupedData) -> Problem[Any]:
        """The problem that the parameters describe."""
        raise NotImplementedError

    def _set_fitted_attributes(self, data: GroupedData) -> None:
        """Set the attributes that scikit-learn's users expect, from `solution_`."""
        raise NotImplementedError

    def _seed(self) -> int | None:
        """`random_state` as a number."""
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            return int(seed.randint(SEED_LIMIT))
        return int(seed.integers(SEED_LIMIT)) if isinstance(seed, np.random.Generator) else seed

    def _solver_settings(self) -> dict[str, Any]:
        """The arguments of `Problem.solve`."""
        settings: dict[str, Any] = {
            "solver": self.solver,
            "tol": self.tol,
            "time_limit": self.time_limit,
            "seed": self._seed(),
        }
        options = self.solver_options or {}
        if repeated := sorted(settings.keys() & options.keys()):
            raise InputError(
                f"solver_options cannot hold {listing(repeated)}. Use the parameters solver, tol, "
                "time_limit and random_state."
            )
        return settings | dict(options)

    @contextmanager
    def _unchanged_on_failure(self) -> Iterator[None]:
        """Checking input records the new columns, which must not outlive a fit that fails."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @property
    def _feature_names(self) -> tuple[str, ...] | None:
        """The names of X's columns in `fit`. An old pickle has only scikit-learn's record."""
        recorded = getattr(self, "feature_names_in_", None)
        return self._column_names if recorded is None else tuple(recorded)

    def _checked_block(self, X: Any, y: Any, groups: Any, weights: Any, reset: bool) -> Block:
        """Check the arguments of a fit (with `reset`), or of a later call against the fit."""
        if not self.__sklearn_tags__().target_tags.required:
            y = None
        X, y, groups, weights = computed_together(X, y, groups, weights)
        if reset:
            self._column_names = column_names(X)
            self._target_names = target_names(y)
        block = Block.of(*self._checked_arrays(X, y, reset), groups, weights)
        warn_if_reordered(X, y=y, sensitive_features=groups, sample_weight=weights)
        # scikit-learn's checks return bare arrays.
        names = self._feature_names
        schema = replace(block.schema, feature_names=names, target_names=target_names(y))
        return replace(block, schema=schema)

    def _checked_arrays(self, X: Any, y: Any, reset: bool) -> tuple[Matrix, Any]:
        """X and y as arrays of numbers."""
        return self._validated(X, reset=reset), None

    def _validated(self, X: Any, *y: Any, reset: bool, **target_checks: Any) -> Any:
        """X as floats, or X and y if y is given, after scikit-learn's checks."""
        return checked_arrays(self, X, *y, reset=reset, **target_checks)

    def _checked_rows(self, X: Any) -> Matrix:
        """Rows to predict or transform, checked against the fit."""
        check_is_fitted(self)
        (X,) = computed_together(X)
        return self._validated(X, reset=False)

    def __getstate__(self) -> dict[str, Any]:
        return packed(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(unpacked(state))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solution_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def tuned(problem: Problem[Any], cv: Any, settings: dict[str, Any]) -> Any:
    """`tune`, with scikit-learn's conventions: None is the default folds, and one row an error."""
    if problem.data.n_rows == 1:
        raise InputError("Cross-validation needs more than 1 sample.")
    return tune(problem, **({} if cv is None else {"cv": cv}), **settings)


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


def checked_arrays(estimator: Any, X: Any, *y: Any, reset: bool, **target_checks: Any) -> Any:
    """X as floats, or X and y if y is given. With `reset`, the estimator records X's columns.

    scikit-learn would read dates as counts of their unit, and masked values as what the mask hides.
    """
    refuse_dates(X, "X")
    X = with_visible_names(X)
    if not reset:
        check_order(estimator, X)
    arrays = map(unmasked, (X, *y))
    try:
        with WARNING_FILTERS_LOCK:
            return validate_data(
                estimator,
                *arrays,
                accept_sparse="csr",
                dtype=FLOATS,
                reset=reset,
                ensure_all_finite=not reset,  # a fit's own pass finds a NaN, and names its place
                **target_checks,
            )
    except ValueError:
        # scikit-learn reports text, NaN and infinity without saying where they are.
        fault = find_faulty_cell(X, "X")
        if fault is None and target_checks.get("y_numeric"):
            fault = find_faulty_cell(y[0], "y")
        if fault is None:
            raise
        raise fault from None


def with_visible_names(X: Any) -> Any:
    """An Arrow record batch as a table, because scikit-learn sees only a table's column names."""
    if offers(X, "column_names") and offers(X, "to_struct_array"):
        import pyarrow

        return pyarrow.table(X)
    return X


def check_order(estimator: Any, X: Any) -> None:
    """Check the column names that scikit-learn ignores, such as numbers."""
    given = column_names(X)
    wanted = estimator._column_names
    if hasattr(estimator, "feature_names_in_") or given is None or wanted is None:
        return
    if given != wanted and set(given) == set(wanted):
        raise InputError(f"X's columns must be in the same order as in fit: {listing(wanted)}.")
    if given != wanted and len(given) == len(wanted):
        warn(f"X's columns {listing(given)} are taken for those in fit, {listing(wanted)}.")
