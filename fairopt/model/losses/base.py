"""What a loss must offer, and what it may.

Losses work on many runs of rows at once. `starts` holds the first row of each run, and no run is
empty. A residual is the target less the prediction. A slope is a derivative, or a subgradient,
with respect to the prediction.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.data.types import Array
from fairopt.model.links import IDENTITY


class Loss(ABC):
    """A non-negative function of targets and predictions, convex in the predictions.

    To add a loss that sums over the rows, subclass `RowSum`. Subclass this for any other.

    Attributes
    ----------
    name : str
        How solutions and reports call the loss.
    of_residual : bool, default True
        The loss depends on the residuals alone, and is zero where they are. The target can then
        be shifted and scaled.
    degree : int, default 1
        The loss grows about as the residuals to this power. See `rescaled`.
    power : float, default 1
        The loss of a union of runs is this norm of the runs' losses: 1 for a sum.
    splits : bool, default True
        Whether the runs' losses determine the loss of their union at all.
    residual_order : {1, 2}, default 1
        Which mean `residual_limit` bounds: that of the absolute residuals, or the root mean square.
    has_faces : bool, default True
        The loss may be linear along some directions, so that equally good models can differ in
        their predictions.
    forms : tuple of str, default ()
        The cvxpy solvers that take the loss, such as "conic".
    is_quadratic, is_piecewise_linear, is_smooth, is_binary : bool, default False
        The loss is the sum of squares; is linear on each side of a zero residual; has a
        `RowSum.curvature`; takes the targets 0 and 1 alone.
    """

    link = IDENTITY
    of_residual = True
    degree = 1
    splits = True
    is_quadratic = False
    is_piecewise_linear = False
    is_smooth = False
    is_binary = False

    @property
    @abstractmethod
    def name(self) -> str:
        """How solutions and reports call the loss."""

    @property
    def power(self) -> float:
        """The loss of a union of runs is this norm of the runs' losses."""
        return 1.0

    @property
    def residual_order(self) -> int:
        """Which mean of the residuals `residual_limit` bounds."""
        return 1

    @property
    def has_faces(self) -> bool:
        """Whether the loss may be linear along some directions."""
        return True

    @property
    def forms(self) -> tuple[str, ...]:
        """The cvxpy solvers that take the loss."""
        return ()

    @property
    def summand(self) -> RowSum | None:
        """The loss as a sum over the rows, if it is one."""
        return None

    @abstractmethod
    def measure(
        self, target: Array, prediction: Array, weights: Array, starts: Array
    ) -> tuple[Array, Array]:
        """Each run's loss, and its slope in each row's prediction.

        Parameters
        ----------
        target, prediction, weights : ndarray of shape (rows,)
            The weights are positive.
        starts : ndarray of shape (runs,)
            The first row of each run.

        Returns
        -------
        losses : ndarray of shape (runs,)
        slopes : ndarray of shape (rows,)
        """

    @abstractmethod
    def rescaled(self, unit: float) -> Loss:
        """The loss for targets and predictions that are measured in multiples of `unit`.

        Its value at (y, p) is this loss at (unit * y, unit * p), divided by ``unit ** degree``.
        """

    def residual_limit(self, mean_loss: float) -> float:
        """The largest mean size of the residuals that a mean loss allows.

        Bounds rest on this, so it may be too large but never too small. The default, infinity,
        leaves a solver to cancel its slopes to rounding error, which can take longer. It is not
        used if `of_residual` is False.
        """
        return math.inf

    def divisors(self, weights: Array, starts: Array) -> Array:
        """What divides each run's loss into a mean."""
        return np.add.reduceat(weights, starts) ** (1 / self.power)


class RowSum(Loss):
    """A loss that is the weighted sum of one convex function over the rows.

    A subclass needs `name` and `pointwise`, and should have `residual_limit`. The solvers
    "cutting-plane" and "pooled" then take it. For "conic", add `slope_range`, `conjugate` and
    `expression`, and set ``forms = ("conic",)``. For "newton", add `slope_range`, `conjugate` and
    `curvature`, and set ``is_smooth = True``.

    Attributes
    ----------
    name : str
        How solutions and reports call the loss. See `Loss` for the other attributes.

    Examples
    --------
    The expectile loss weighs a squared residual by its sign:

    >>> import fairopt as fo
    >>> class Expectile(fo.RowSum):
    ...     name = "expectile"
    ...     degree = 2
    ...     residual_order = 2
    ...
    ...     def pointwise(self, target, prediction):
    ...         error = prediction - target
    ...         weight = np.where(error < 0, 0.75, 0.25)
    ...         return weight * error**2, 2 * weight * error
    ...
    ...     def residual_limit(self, mean_loss):
    ...         return (mean_loss / 0.25) ** 0.5
    >>> data = fo.GroupedData([[0.0]] * 4, [0.0, 4.0, 0.0, 4.0], groups=["a", "a", "b", "b"])
    >>> solution = fo.FairRegression(data, Expectile()).solve()
    >>> round(solution.intercept, 3), str(solution.status)
    (3.0, 'optimal')
    """

    @property
    def summand(self) -> RowSum:
        """The loss itself."""
        return self

    @abstractmethod
    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        """Each row's loss, and its slope in the prediction."""

    def slope_range(self, target: Array) -> tuple[Array | float, Array | float]:
        """The least and the greatest slope that each row's loss can have."""
        return -math.inf, math.inf

    def conjugate(self, target: Array, slope: Array) -> Array:
        """The least c with ``loss(target, p) >= slope * p - c`` for every prediction p.

        It is asked only about slopes within `slope_range`.
        """
        raise NotImplementedError(f"The loss {self.name!r} has no conjugate.")

    def curvature(self, target: Array, prediction: Array) -> Array:
        """The second derivative of each row's loss in the prediction."""
        raise NotImplementedError(f"The loss {self.name!r} has no curvature.")

    def expression(self, target: Array, prediction: Any) -> Any:
        """Each row's loss, for a prediction that is a cvxpy expression."""
        raise NotImplementedError(f"The loss {self.name!r} has no cvxpy expression.")

    def measure(
        self, target: Array, prediction: Array, weights: Array, starts: Array
    ) -> tuple[Array, Array]:
        """Each run's weighted sum of `pointwise`, and its slopes."""
        losses, slopes = self.pointwise(target, prediction)
        return np.add.reduceat(weights * losses, starts), weights * slopes

    def rescaled(self, unit: float) -> RowSum:
        """The loss in multiples of `unit`. This default is right for any function."""
        return _Rescaled(self, unit)


@dataclass(eq=False)
class _Rescaled(RowSum):
    """Another loss, for targets and predictions that are measured in multiples of `unit`."""

    loss: RowSum
    unit: float

    def __post_init__(self) -> None:
        self.of_residual = self.loss.of_residual
        self.degree = self.loss.degree
        self.is_smooth = self.loss.is_smooth
        self.is_piecewise_linear = self.loss.is_piecewise_linear
        self.loss_unit = self.unit**self.degree
        self.slope_unit = self.loss_unit / self.unit

    @property
    def name(self) -> str:
        return self.loss.name

    @property
    def residual_order(self) -> int:
        return self.loss.residual_order

    @property
    def has_faces(self) -> bool:
        return self.loss.has_faces

    @property
    def forms(self) -> tuple[str, ...]:
        return self.loss.forms

    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        losses, slopes = self.loss.pointwise(self.unit * target, self.unit * prediction)
        return losses / self.loss_unit, slopes / self.slope_unit

    def residual_limit(self, mean_loss: float) -> float:
        return self.loss.residual_limit(self.loss_unit * mean_loss) / self.unit

    def slope_range(self, target: Array) -> tuple[Array | float, Array | float]:
        low, high = self.loss.slope_range(self.unit * target)
        return low / self.slope_unit, high / self.slope_unit

    def conjugate(self, target: Array, slope: Array) -> Array:
        return self.loss.conjugate(self.unit * target, self.slope_unit * slope) / self.loss_unit

    def curvature(self, target: Array, prediction: Array) -> Array:
        curvature = self.loss.curvature(self.unit * target, self.unit * prediction)
        return curvature * self.unit / self.slope_unit

    def expression(self, target: Array, prediction: Any) -> Any:
        return self.loss.expression(self.unit * target, self.unit * prediction) / self.loss_unit


def mean_losses(
    loss: Loss, target: Array, prediction: Array | float, weights: Array, starts: Array
) -> Array:
    """The mean loss of each run of rows. Rows of weight zero count for nothing."""
    present = weights > 0
    target = np.where(present, target, 0.0)
    prediction = np.where(present, prediction, 0.0)
    losses, _ = loss.measure(target, prediction, weights, starts)
    return losses / loss.divisors(weights, starts)
