from pathlib import Path

import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

LOANS = Path(__file__).parents[2] / "problems" / "loans.csv"
ROLES = [LOANS, "--target=repaid", "--group=region", "--drop=score"]


def test_a_blend_of_zero_is_ordinary_logistic_regression(cli, tmp_path):
    cli("classify", *ROLES, "--blend=0", "--tol=1e-10", "--json", "--save", tmp_path / "model.json")
    cli("predict", tmp_path / "model.json", LOANS, "--out", tmp_path / "out.csv")
    out, loans = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(LOANS)
    X = pd.get_dummies(loans[["income", "debt", "job"]], drop_first=True)
    peer = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10).fit(X, loans.repaid)
    assert out.probability.to_numpy() == pytest.approx(peer.predict_proba(X)[:, 1], abs=1e-4)
    assert out["class"].tolist() == peer.predict(X).tolist()


def test_the_report_has_rates_and_says_what_is_certified(cli):
    out = cli("classify", *ROLES).out
    assert "On new rows" in out and "false negative rate" in out and "about log loss" in out


def test_by_class(cli, tmp_path):
    out = cli("classify", *ROLES, "--by-class", "--cv=0", "--save", tmp_path / "model.json").out
    assert "not calibrated" in out
    checks = cli("verify", tmp_path / "model.json", LOANS, "--json").json["checks"]
    assert sum(check["name"].startswith("loss of group") for check in checks) == 6
    assert all(check["passed"] for check in checks)


def test_regress_points_to_classify(cli, tmp_path):
    assert "fairopt classify" in cli("regress", *ROLES, code=2).err
    loans = pd.read_csv(LOANS)
    loans.assign(repaid=1 * (loans.repaid == "yes")).to_csv(tmp_path / "coded.csv", index=False)
    assert "fairopt classify" in cli("regress", tmp_path / "coded.csv", *ROLES[1:], "--json").err


def test_three_classes(cli):
    assert "two classes" in cli("classify", LOANS, "--target=region", "--group=job", code=2).err
