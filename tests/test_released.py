"""What the releases wrote, or told their users to write, still works."""

import json
import pickle
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.metrics import mean_squared_error

from tests.test_docs import python

ROOT = Path(__file__).parents[1]
PICKLES = ROOT / "tests" / "saved" / "pickles"
COMMITS = {"0.1.0": "3d09108", "0.2.0": "ca56645"}
OUTPUTS = {
    (version, name): output
    for version in COMMITS
    for name, output in json.loads((PICKLES / version / "outputs.json").read_text()).items()
}
PAGES = {
    "0.1.0": "architecture choosing command-line scale solvers",
    "0.2.0": "architecture audit choosing classification command-line files low-rank-and-columns "
    "new-rows scale scikit-learn solvers tables verify wide",
}
RENTS = pd.read_csv(ROOT / "problems" / "rents.csv")

# The pickles record the scikit-learn version that made them.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def released(version, path):
    """A file's text in the release."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    command = ["git", "show", f"{COMMITS[version]}:{path}"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True)
    if shown.returncode:
        pytest.skip("the release is not in this copy's history")
    return shown.stdout.decode()


def unpickle(version, name):
    return pickle.loads((PICKLES / version / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("version", "name"), OUTPUTS)
def test_pickles_give_the_outputs_that_the_release_gave(version, name):
    model = unpickle(version, name)
    rows = RENTS if name.startswith("loaded") else RENTS[["area", "year"]]
    apply = model.predict if hasattr(model, "predict") else model.transform
    assert np.asarray(apply(rows))[:3] == pytest.approx(np.array(OUTPUTS[version, name]), rel=1e-12)
    assert type(model).__name__ in repr(model)


@pytest.mark.parametrize("version", COMMITS)
@pytest.mark.parametrize("name", ["regressor", "pca", "selector"])
def test_pickled_estimators_go_on_learning(version, name):
    model = unpickle(version, name)
    before = model.solution_.value
    model.partial_fit(RENTS[["area", "year"]], RENTS.rent, sensitive_features=RENTS.district)
    assert model.solution_.value == pytest.approx(before, rel=1e-5)  # the same rows, twice


@pytest.mark.parametrize("version", COMMITS)
@pytest.mark.parametrize("name", ["regressor-huber", "regressor-quantile", "regressor-lp"])
def test_pickled_estimators_refit(version, name):
    model = unpickle(version, name)
    before = model.solution_.value
    model.fit(RENTS[["area", "year"]], RENTS.rent, sensitive_features=RENTS.district)
    assert model.solution_.value == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize("version", COMMITS)
def test_pickled_scorers_score(version):
    model, rows = unpickle(version, "regressor"), RENTS[["area", "year"]]
    scorer = unpickle(version, "scorer")
    with sklearn.config_context(enable_metadata_routing=True):
        score = scorer(model, rows, RENTS.rent, sensitive_features=RENTS.district)
    by_district = RENTS.assign(fitted=model.predict(rows)).groupby("district")
    errors = [mean_squared_error(part.rent, part.fitted) for _, part in by_district]
    assert score == pytest.approx(-max(errors))


@pytest.mark.filterwarnings("ignore::fairopt.errors.FairoptWarning")
@pytest.mark.parametrize(
    ("version", "page"),
    [(version, "README") for version in PAGES]
    + [(version, f"docs/{page}") for version, pages in PAGES.items() for page in pages.split()],
)
def test_the_released_manual_runs(version, page, cli, tmp_path, monkeypatch):
    blocks = re.findall(r"```(\w+)\n(.*?)```", released(version, f"{page}.md"), re.DOTALL)
    assert blocks
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "sh":
            for line in re.findall(r"^fairopt (?!bench)(.*)", code, re.MULTILINE):
                cli(*shlex.split(line, comments=True))


@pytest.mark.parametrize(
    ("version", "name", "printed"),
    [
        ("0.1.0", "fair_against_pooled", "ordinary"),
        ("0.1.0", "paper_credit", "optimum at equal rank"),
        ("0.1.0", "paper_synthetic", "0.503"),
        ("0.2.0", "table_to_evidence", "holds"),
    ],
)
def test_released_examples_that_have_since_changed_run(
    version, name, printed, tmp_path, credit_stand_in
):
    (tmp_path / "example.py").write_text(released(version, f"examples/{name}.py"), "utf-8")
    small = {
        "paper_credit": [credit_stand_in, "--samples=1", "--runs=2"],
        "paper_synthetic": ["--runs=2"],
    }
    assert printed in python("example.py", *small.get(name, []), folder=tmp_path)
