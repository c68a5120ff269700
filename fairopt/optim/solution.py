"""What every solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

from fairopt.data.arrays import as_numbers, find_non_finite
from fairopt.data.frames import column_names, row_as_frame, select_columns
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Label, Matrix
from fairopt.errors import InputError, Warned
from fairopt.grid import Printed, prose
from fairopt.model.specification import Specification
from fairopt.optim.search import Step


class Status(StrEnum):
    """How a solve ended. Each member equals its name in lower case, such as "optimal".

    Attributes
    ----------
    OPTIMAL
        The gap between the value and the lower bound is at most the tolerance.
    APPROXIMATE
        The method finished with a larger gap.
    LIMIT
        Time or iterations ran out, or the solve was interrupted. The bound still holds.
    """

    OPTIMAL = "optimal"
    APPROXIMATE = "approximate"
    LIMIT = "limit"


class Encoder(Protocol):
    """How a table's columns become features."""

    def from_frame(self, frame: Any, /, unseen: str | None = None) -> Matrix:
        """The features of a data frame that has the table's columns."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Warned):
    """A model and its certificate: ``lower_bound <= optimum <= value``.

    The optimum is that of the problem that was solved, on its features and rows. The certificate
    says nothing of new rows: for those, see `compare`. Each kind of problem has a subclass that
    adds the model itself.

    Attributes
    ----------
    value : float
        What the problem minimises, recomputed from the returned model. It is
        ``blend * worst + (1 - blend) * overall`` plus any penalty, and so by default the worst
        group's loss. Under a cap it is the overall loss plus any penalty.
    lower_bound : float
        A proven bound: no model that the problem allows has a lower value.
    gap : float
        The distance between the two, relative to the value.
    status : Status
        "optimal" if the gap is within the tolerance, else "approximate" or "limit".
    solver : str
        The solver that ran.
    objective : str
        The scale on which the groups' losses are given.
    worst : float
        The largest of `group_losses`.
    overall : float
        The mean loss over all rows, or their raw loss under the objective "total".
    group_losses : dict
        Each group's loss on the training rows, by label.
    group_weights : dict or None
        The dual weights behind the bound, by label, if the solver has any. They sum to one, and
        are large for the groups that set the fit.
    feature_names : tuple of str or None
        The features' names, if the data had any.
    iterations : int
        The solver's count of its steps.
    seconds : float
        The time that the solve took.
    history : tuple of Step
        (seconds, value, lower_bound) at each improvement.
    info : dict
        Details from the solver. A tuned solution has "tuning".
    encoding : object or None
        How a raw table's columns become the features, if the data were read from a table.
    definition : dict or None
        The problem's arguments, as plain numbers, text and lists. None in an old saved model.
    warnings : tuple of str
        Those raised from the reading of the data onwards. Reports repeat them. They are not saved.

    Examples
    --------
    >>> import fairopt as fo
    >>> data = fo.GroupedData([[0.0]] * 4, [0.0, 0.0, 4.0, 4.0], groups=["a", "a", "b", "b"])
    >>> solution = fo.FairRegression(data).solve()
    >>> round(solution.worst, 6), round(solution.lower_bound, 4), str(solution.status)
    (4.0, 4.0, 'optimal')
    """

    value: float
    lower_bound: float
    gap: float
    status: Status
    solver: str
    objective: str
    overall: float = field(repr=False)
    group_losses: dict[Label, float] = field(repr=False)
    group_weights: dict[Label, float] | None = field(repr=False)
    feature_names: tuple[str, ...] | None = field(repr=False)
    iterations: int = field(repr=False)
    seconds: float = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)
    info: dict[str, Any] = field(repr=False)
    encoding: Encoder | None = field(repr=False, default=None)
    definition: dict[str, Any] | None = field(repr=False, default=None)

    @property
    def worst(self) -> float:
        """The largest group loss."""
        return max(self.group_losses.values())

    @property
    def specification(self) -> Specification:
        """The settings in `definition`, as attributes. Any that it lacks has its default."""
        known = {"objective": self.objective, "loss": getattr(self, "loss", None)}
        return Specification.read(known | (self.definition or {}))

    def summary(self, data: GroupedData | None = None) -> Printed:
        """The groups' losses, the model and the certificate, as tables.

        Parameters
        ----------
        data : GroupedData, optional
            For a logistic model, the rows on which to measure each group's error rates and
            calibration. A solution keeps no rows of its own. Other models do not use them.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has ``to_frame()``.
        """
        if data is not None and not isinstance(data, GroupedData):
            raise InputError(f"data must be a GroupedData, not {type(data).__name__}.")
        return prose("describe").summarise(self, data)

    def _matrix(self, X: Any, n_features: int, unseen: str | None = None) -> Matrix:
        """New rows as finite numbers, with the columns in the order of the training data.

        `unseen` tells the encoding what to do with a category that training did not have.
        """
        X = row_as_frame(X)
        if self.encoding is not None and column_names(X) is not None:
            options = {} if unseen is None else {"unseen": unseen}
            X = self.encoding.from_frame(X, **options)
        matrix = as_numbers(select_columns(X, self.feature_names), "X")
        if matrix.ndim != 2 or matrix.shape[1] != n_features:
            raise InputError(f"X must have {n_features} columns; got shape {matrix.shape}.")
        if error := find_non_finite(matrix, "X", self.feature_names):
            raise error
        return matrix


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. Catch it to keep the work done so far.

    Attributes
    ----------
    solution : Solution
        The best model so far, with a valid bound.
    """

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution
