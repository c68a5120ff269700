"""How far a recomputed number may be from the claimed one. The table prints each total."""

import numpy as np

#: The error in a score, as a share of the terms that are summed to make it. One float64
#: operation errs by 1e-16; fairopt's own sums pass through a factorisation, which adds to that.
ROUNDING = 100 * float(np.finfo(float).eps)

#: A `Recomputed` error is at least this many times the error of verify's own number.
HEADROOM = 25

#: No value counts as zero while a group's loss is this many times its own tolerance.
SIGNIFICANT = 100

#: Beside rounding, the share by which two ways to sum a loss may differ.
LOSS_TOL = 1e-9

#: The share of a loss that is granted to a number found by optimising: a bound, or an own best.
OPTIMUM_TOL = 1e-7

#: A claim is confirmed only to within this share of itself. Where rounding or a solver leaves more
#: in question, the claim is left unchecked.
SMALL_SHARE = 1e-4

#: An optimum that a plain solver cannot place within this share is left unchecked.
WIDEST_TOL = 1e-5

#: The accuracy that is asked of cvxpy's solver, and that is taken off its answer. It must stay
#: well under OPTIMUM_TOL.
SOLVER_TOL = 1e-9

#: Separable classes approach a mean log loss of zero and never reach it. This counts as zero.
LEAST_LOG_LOSS = 1e-9

#: So do counts that are all zero. This is a share of mean(y)^(2 - p), the deviance's unit.
LEAST_DEVIANCE = 1e-12

#: The share by which a group's loss may pass a cap, as when the cap is met only at the optimum.
CAP_TOL = 2e-6
