"""What the release at commit 3d09108 wrote, or told its users to write, still works."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PICKLES = ROOT / "tests" / "saved" / "pickles"
OUTPUTS = json.loads((PICKLES / "outputs.json").read_text())
RENTS = pd.read_csv(ROOT / "problems" / "rents.csv")

# The pickles record the scikit-learn version that made them.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpickle(name):
    return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", OUTPUTS)
def test_pickles_give_the_outputs_that_the_release_gave(name):
    model = unpickle(name)
    rows = RENTS if name.startswith("loaded") else RENTS[["area", "year"]]
    apply = model.predict if hasattr(model, "predict") else model.transform
    assert np.asarray(apply(rows))[:3] == pytest.approx(np.array(OUTPUTS[name]), rel=1e-12)
    assert type(model).__name__ in repr(model)


@pytest.mark.parametrize("name", ["regressor", "pca", "selector"])
def test_pickled_estimators_go_on_learning(name):
    model = unpickle(name)
    before = model.solution_.value
    model.partial_fit(RENTS[["area", "year"]], RENTS.rent, sensitive_features=RENTS.district)
    assert model.solution_.value == pytest.approx(before, rel=1e-5)  # the same rows, twice


@pytest.mark.parametrize("name", ["regressor-huber", "regressor-quantile", "regressor-lp"])
def test_pickled_estimators_refit(name):
    model = unpickle(name)
    before = model.solution_.value
    model.fit(RENTS[["area", "year"]], RENTS.rent, sensitive_features=RENTS.district)
    assert model.solution_.value == pytest.approx(before, rel=1e-5)
