"""What a user would run without fairopt. Each returns a model in the form `evaluate` takes."""

import cvxpy as cp
import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import (
    Lasso,
    LinearRegression,
    LogisticRegression,
    QuantileRegressor,
    Ridge,
)


def lstsq(rows):
    return np.linalg.lstsq(rows.X, rows.y)[0], 0.0


def gram(rows):
    X = np.asarray(rows.X)
    np.dot(X.T, X)


def lasso(alpha, rows):
    model = Lasso(alpha).fit(rows.X, rows.y)
    return model.coef_, model.intercept_


def ridge(alpha, rows):
    model = Ridge(alpha, tol=1e-6).fit(rows.X, rows.y)
    return model.coef_, model.intercept_


def logistic_regression(rows):
    model = LogisticRegression(C=np.inf, solver="newton-cholesky").fit(rows.X, rows.y)
    return model.coef_[0], model.intercept_[0]


def plain_logistic(rows):
    coef, intercept = cp.Variable(rows.X.shape[1]), cp.Variable()
    margins = cp.multiply(2 * rows.y - 1, rows.X @ coef + intercept)
    losses = [cp.sum(cp.logistic(-margins[m])) / m.sum() for m in rows.masks()]
    cp.Problem(cp.Minimize(cp.max(cp.hstack(losses)))).solve(solver="CLARABEL")
    return coef.value, intercept.value


def median_regression(rows):
    model = QuantileRegressor(alpha=0, solver="highs-ipm").fit(rows.X, rows.y)
    return model.coef_, model.intercept_


def plain_regression(loss, backend, rows):
    coef, intercept = cp.Variable(rows.X.shape[1]), cp.Variable()
    p = 2 if loss == "squared" else 1  # as a sum of squares, Clarabel fails on 1e5 rows
    losses = [
        cp.norm(rows.X[m] @ coef + intercept - rows.y[m], p) / m.sum() ** (1 / p)
        for m in rows.masks()
    ]
    cp.Problem(cp.Minimize(cp.max(cp.hstack(losses)))).solve(solver=backend)
    return coef.value, intercept.value


def bounded_group_loss(cap, rows):
    """fairlearn returns a random mixture of models. This is its mean, which does no worse."""
    from fairlearn.reductions import BoundedGroupLoss, ExponentiatedGradient, SquareLoss

    moment = BoundedGroupLoss(SquareLoss(0, 1), upper_bound=cap)
    mixture = ExponentiatedGradient(LinearRegression(), moment, eps=1e-3)
    mixture.fit(rows.X, rows.y, sensitive_features=rows.labels)
    models = np.array(
        [
            [*mixture.predictors_[i].coef_, mixture.predictors_[i].intercept_]
            for i in mixture.weights_.index
        ]
    )
    mean = mixture.weights_.to_numpy() @ models
    return mean[:-1], mean[-1]


def pca(k, rows):
    return (PCA(k, random_state=0).fit(rows.X).components_,)


def plain_fantope(k, rows):
    X, d = rows.X - rows.X.mean(axis=0), rows.X.shape[1]
    P = cp.Variable((d, d), PSD=True)
    covariances = [X[m].T @ X[m] / m.sum() for m in rows.masks()]
    losses = [np.trace(C) - cp.sum(cp.multiply(C, P)) for C in covariances]
    cp.Problem(cp.Minimize(cp.max(cp.hstack(losses))), [np.eye(d) >> P, cp.trace(P) == k]).solve(
        cp.SCS
    )
    return (np.linalg.eigh(P.value).eigenvectors[:, -k:].T,)


def refitting_greedy(k, rows):
    X = rows.X - rows.X.mean(axis=0)
    blocks, chosen = [X[m] for m in rows.masks()], []

    def worst(j):
        fits = ((A, A[:, [*chosen, j]]) for A in blocks)
        return max(((A - C @ (np.linalg.pinv(C) @ A)) ** 2).sum() / len(A) for A, C in fits)

    for _ in range(k):
        chosen.append(min(set(range(X.shape[1])) - set(chosen), key=worst))
    return (chosen,)
