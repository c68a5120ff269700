"""Each field of each kind of saved model is edited in turn, and verify must notice or not care."""

import copy
import json

import numpy as np
import pandas as pd
import pytest

import fairopt as fo

#: Fields that are neither a claim nor part of the model. An edit must still change no prediction.
RECORDS = ("version", "solver", "iterations", "seconds", "history", "info", "profiles")
#: Reading the raw table takes most of the time, so its record is edited in these models only.
ON_THE_RAW_TABLE = ("penalised", "logistic")
OTHER_WORDS = {
    "kind": ["regression", "logistic", "lowrank", "columns", "additive", "repaired"],
    "objective": ["mean", "total", "regret", "ratio", "relative"],
    "loss": ["squared", "absolute", "logistic", "poisson", "gamma", "tweedie:1.5"],
    "link": ["identity", "log", "logit"],
    "center": ["pooled", "group", False],
    "status": ["optimal"],
    "missing": ["error", "drop"],
    "target": ["size", "count"],
}


def table(n=120):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "size": rng.normal(50, 10, n),
            "age": rng.normal(size=n),
            "heat": rng.choice(["coal", "gas", "oil"], n, p=[0.2, 0.3, 0.5]),
            "town": rng.choice(["east", "west", "north"], n),
            "w": rng.integers(1, 4, n),
        }
    )
    score = (rows["size"] - 50) / 10 * np.where(rows.town == "east", 1, -0.3) + rows.age**2
    score += rows.heat == "gas"
    rows.loc[:9, "age"] = np.nan
    return rows.assign(
        rent=score + rng.normal(size=n),
        paid=np.where(score + rng.logistic(size=n) > 1, "yes", "no"),
        old=1 / (1 + np.exp(-(rows["size"] - 50) / 30)),
        count=rng.poisson(np.exp(score / 4)),
    )


TABLE = table()
NEW_ROWS = TABLE[8:14].assign(heat=["gas", "wood"] * 3, size=[40, 50, 60, 70, 500, np.nan])


def read(target=None, **options):
    features = ["size", "age", "heat"]
    return fo.read(
        TABLE, target=target, groups=["town"], features=features, missing="impute", **options
    )


def capped(data):
    problem = fo.FairRegression(data)
    cap = (problem.solve().worst + problem.solve("pooled", weighted=False).worst) / 2
    return problem.replace(cap=cap).solve()


def three_lines():
    """Groups along lines at 60 degrees, where the relaxation has a gap."""
    angles = np.pi / 3 * np.arange(3)
    X = np.c_[np.cos(angles), np.sin(angles), [0.1, 0, 0]]
    return fo.GroupedData(np.vstack([X, -X]), groups=[0, 1, 2] * 2)


def branched(data):
    solution = fo.FairLowRank(data, 1).solve("branch-and-bound", tol=1e-2)
    assert solution.proof is not None
    return solution


def regression(*arguments, **settings):
    return lambda data: fo.FairRegression(data, *arguments, **settings).solve()


RENT, PAID = {"target": "rent"}, {"target": "paid"}
#: The options for reading the table, and the fit.
MODELS = {
    "squared": (RENT | {"weight": "w"}, regression()),
    "penalised": (
        RENT | {"standardize": True},
        regression("squared", "regret", ridge=0.1, blend=0.5),
    ),
    "bounded": (RENT, regression(lasso=0.01, bounds=(0, 1))),
    "capped": (RENT, capped),
    "tuned": (RENT, lambda data: fo.tune(fo.FairRegression(data, ridge=0.01))),
    "logistic": (PAID | {"positive": "no"}, regression("logistic", threshold=0.3)),
    "by class": (PAID, regression("logistic", by_class=True)),
    "poisson": ({"target": "count"}, regression("poisson", ridge={"size": 5})),
    "additive": (RENT, lambda data: fo.fit(data, objective="regret")),
    "repaired": (PAID | {"prediction": "old"}, lambda data: fo.repair(data, cv=2)),
    "low rank": (
        {"standardize": True},
        lambda data: fo.FairLowRank(data, 2, center="group").solve(),
    ),
    "wider rank": ({}, lambda data: fo.FairLowRank(data, 1, "regret").solve("bicriteria")),
    "nested": ({"standardize": True}, lambda data: fo.FairLowRank(data, 2).solve("nested")),
    "branched": (None, branched),
    "columns": ({}, lambda data: fo.FairColumnSelection(data, 2).solve()),
}


def other_values(key, value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [value + 1]
    if isinstance(value, float):
        return [value * 0.99 - 0.001]
    if isinstance(value, list):
        return [value[::-1], value[:-1]]
    if isinstance(value, dict):
        return []
    return OTHER_WORDS.get(key, ["other"] if value else [0.5])


def edits(node, path=()):
    """Each path with another value for it, or with `...` to remove it."""
    if path and path[0] in RECORDS and len(path) > 1:
        return
    if path:
        removed = [...] * isinstance(path[-1], str)
        for value in other_values(path[-1], node) + removed:
            if value != node:
                yield path, value
    if isinstance(node, dict):
        for key, item in node.items():
            yield from edits(item, (*path, key))
    elif isinstance(node, list) and node:
        for position in {0, len(node) - 1}:
            yield from edits(node[position], (*path, position))


def edited(document, path, value):
    document = node = copy.deepcopy(document)
    for key in path[:-1]:
        node = node[key]
    if value is ...:
        del node[path[-1]]
    else:
        node[path[-1]] = value
    return document


def outputs(model):
    if model.encoding is None:
        return [*model.transform(np.eye(3)).ravel()]
    if hasattr(model, "repaired"):
        return [*model.predict(NEW_ROWS, NEW_ROWS.old, unseen="average")]
    if hasattr(model, "predict_class"):
        chances = model.predict(NEW_ROWS, unseen="average")
        return [*chances, *model.predict_class(NEW_ROWS, unseen="average")]
    if hasattr(model, "predict"):
        return [*model.predict(NEW_ROWS, unseen="average")]
    return [*model.transform(NEW_ROWS.assign(heat="gas")).ravel()]


def claims(model):
    numbers = model.value, model.lower_bound, model.gap, model.status, model.overall
    by_group = [*model.group_losses.values()]
    if getattr(model, "proof", None) is None:  # which has weights of its own
        by_group += (model.group_weights or {}).values()
    by_group += getattr(model, "mean_losses", {}).values()
    settings = model.specification.differences()
    settings.pop("k", None)  # which without a record is the model's own size
    settings["objective"] = model.objective
    # The ridge of a coefficient that is zero makes no difference.
    coef = getattr(model, "coef", np.zeros(1))
    settings["ridge"] = round(np.sum(model.specification.ridge * coef**2), 7)
    return numbers, np.round(by_group, 8).tolist(), [*model.group_losses], settings


def verdict(model, rows):
    """What a reviewer reads: the result of each check, and the problem that they are about."""
    result = fo.verify(model, rows)
    return [check[:3] for check in result.checks if not check.passed], result.problem, result.scope


@pytest.mark.filterwarnings("ignore::fairopt.FairoptWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_an_edit_is_noticed_or_cannot_matter(kind, tmp_path):
    file = tmp_path / "model.json"
    options, fit = MODELS[kind]
    data = three_lines() if options is None else read(**options)
    rows = TABLE if kind in ON_THE_RAW_TABLE else data
    fo.save(fit(data), file)
    document, honest = json.loads(file.read_text()), fo.load(file)
    said = verdict(honest, rows)
    assert [check[:2] for check in said[0]] == [("lower bound", None)] * (kind == "columns")
    passed = []
    for path, value in edits(document):
        if path[0] in ("encoding", "table") and kind not in (*ON_THE_RAW_TABLE, "squared"):
            continue
        file.write_text(json.dumps(edited(document, path, value)))
        try:
            model = fo.load(file)
            if verdict(model, rows) != said:
                continue
        except fo.InputError:
            continue
        same = outputs(model) == pytest.approx(outputs(honest), rel=1e-7)
        if not (same and claims(model) == claims(honest)):
            passed.append((path, value))
    assert not passed
