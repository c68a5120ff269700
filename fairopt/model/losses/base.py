"""What a loss must offer, and what it may.

Losses work on many runs of rows at once. `starts` holds the first row of each run, and no run is
empty. A prediction is the linear model's score, which the loss's link turns into a mean. A residual
is the target less the prediction. A slope is a derivative, or a subgradient, with respect to the
prediction.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.grouped import GroupedData, local_block
from fairopt.data.runs import ONE_RUN
from fairopt.data.types import EPS, Array
from fairopt.model.links import IDENTITY, Link

#: The search for a best constant looks at about so many rows.
ROWS_FOR_CONSTANT = 20_000


class Units(NamedTuple):
    """The scale at which solvers see a loss that is not a function of the residual.

    The loss of (y, s) is `loss` times that of (y / `target`, s - `score`).
    """

    target: float = 1.0
    score: float = 0.0
    loss: float = 1.0


class Loss(ABC):
    """A non-negative function of targets and predictions, convex in the predictions.

    To add a loss that sums over the rows, subclass `RowSum`. Subclass this for any other.

    Attributes
    ----------
    name : str
        How solutions and reports call the loss.
    link : {"identity", "log", "logit"}, default "identity"
        The loss is given scores, ``X @ coef + intercept``. A solution's `predict` gives the score
        itself, its exponential, or the probability with those log odds.
    target_range : str
        The targets that `takes` accepts, in words that can follow "must be".
    fits_mean : bool, default False
        The best constant predicts the mean of the target.
    of_residual : bool, default True
        The loss depends on the residuals alone, and is zero where they are. The target can then
        be shifted and scaled. It is False under any link but the identity.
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
        The loss is the sum of squares; is linear on each side of a zero residual; is for Newton's
        method, by its `RowSum.curvature`; is for two classes, 0 and 1, under the link "logit".
    """

    link: Link = IDENTITY
    fits_mean = False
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
    def target_range(self) -> str:
        """The targets that `takes` accepts, in words."""
        low, high = self.link.range
        if self.is_binary:
            return "0 or 1"
        return f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"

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

    def takes(self, target: Array) -> Array:
        """Which targets are in range. By default, those in the range of the link's means."""
        low, high = self.link.range
        if self.is_binary:
            return (target == 0) | (target == 1)
        return (low <= target) & (target <= high)

    def best_constant(self, target: Array, weights: Array) -> float:
        """The one score for all rows that has the least loss."""
        from scipy.optimize import minimize_scalar

        if self.fits_mean:
            return float(self.link.score(np.average(target, weights=weights)))
        scores = self.link.score(target)
        # The search's accuracy is relative to the distance from this centre.
        centre = float(np.median(scores)) if self.of_residual else 0.0

        def overall(shift: float) -> float:
            return float(mean_losses(self, target, centre + shift, weights, ONE_RUN)[0])

        bounds = scores.min() - centre, scores.max() - centre
        accuracy = {"xatol": np.sqrt(EPS) * np.ptp(scores)}
        return centre + float(minimize_scalar(overall, bounds=bounds, options=accuracy).x)

    def units(self, mean: float) -> Units:
        """The scale for targets of this mean, if `of_residual` is False. By default, their own."""
        return Units()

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

        It is asked only about slopes within `slope_range`. A larger c only weakens the bounds.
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
        self.link = self.loss.link
        self.is_binary = self.loss.is_binary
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
    target = np.where(present, target, 1.0)  # which is in the range of every link
    prediction = np.where(present, prediction, 0.0)
    losses, _ = loss.measure(target, prediction, weights, starts)
    return losses / loss.divisors(weights, starts)


def constant_score(loss: Loss, data: GroupedData) -> Array:
    """The best constant for all rows, as a score for each target.

    It is searched for on a sample of the rows. If they are not in memory, the mean stands for it.
    """
    if loss.fits_mean or data.rows.why_not_local:
        return loss.link.score((data.moments.origin + data.moments.mean)[data.n_features :])
    block = local_block(data, "The best constant")
    rows = block.used_rows
    rows = rows[:: 1 + len(rows) // ROWS_FOR_CONSTANT]
    return np.array([loss.best_constant(block.Y[rows, 0].astype(float), block.weights_of(rows))])
