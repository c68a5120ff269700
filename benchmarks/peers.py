"""What a user would run without fairopt. A linear model comes in the form `evaluate` takes."""

import cvxpy as cp
import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import (
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder


def lstsq(rows):
    return np.linalg.lstsq(rows.X, rows.y)[0], 0.0


def lasso(alpha, rows):
    model = Lasso(alpha).fit(rows.X, rows.y)
    return model.coef_, model.intercept_


def ridge(alpha, rows):
    model = Ridge(alpha, tol=1e-6).fit(rows.X, rows.y)
    return model.coef_, model.intercept_


def logistic_regression(rows):
    model = LogisticRegression(C=np.inf, solver="newton-cholesky").fit(rows.X, rows.y)
    return model.coef_[0], model.intercept_[0]


def poisson_regression(rows):
    model = PoissonRegressor(alpha=0, solver="newton-cholesky").fit(rows.X, rows.y)
    return model.coef_, model.intercept_


def boosting(loss, rows):
    kind = HistGradientBoostingClassifier if loss == "logistic" else HistGradientBoostingRegressor
    return kind(random_state=0).fit(rows.X, rows.y)


def one_hot_pipeline(features, y):
    texts = list(features.select_dtypes(exclude="number"))
    encoder = make_column_transformer((OneHotEncoder(), texts), remainder="passthrough")
    return make_pipeline(encoder, LinearRegression()).fit(features, y)


def plain_logistic(rows):
    coef, intercept = cp.Variable(rows.X.shape[1]), cp.Variable()
    margins = cp.multiply(2 * rows.y - 1, rows.X @ coef + intercept)
    losses = [cp.sum(cp.logistic(-margins[m])) / m.sum() for m in rows.masks()]
    cp.Problem(cp.Minimize(cp.max(cp.hstack(losses)))).solve(solver="CLARABEL")
    return coef.value, intercept.value


def plain_regression(loss, rows):
    coef, intercept = cp.Variable(rows.X.shape[1]), cp.Variable()
    p = 2 if loss == "squared" else 1  # as a sum of squares, Clarabel fails on 1e5 rows
    losses = [
        cp.norm(rows.X[m] @ coef + intercept - rows.y[m], p) / m.sum() ** (1 / p)
        for m in rows.masks()
    ]
    cp.Problem(cp.Minimize(cp.max(cp.hstack(losses)))).solve(solver="CLARABEL")
    return coef.value, intercept.value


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
