"""The command audit. tests/report/test_repair.py runs repair."""

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_classify import LOANS
from tests.cli.test_fit import REGRESS, RENTS


def test_an_audit_measures_the_predictions_and_does_not_fit_on_them(cli, tmp_path):
    rents = pd.read_csv(RENTS).assign(guess=lambda rows: 1.1 * rows.rent)
    rents.to_csv(tmp_path / "guessed.csv", index=False)
    command = ["audit", tmp_path / "guessed.csv", *REGRESS[2:], "--prediction=guess"]
    result = cli(*command, "--loss=absolute", "--json", "--report", tmp_path / "audit.html").json
    assert result["group_losses"] == pytest.approx(dict(rents.groupby("district").rent.mean() / 10))
    best = cli(*REGRESS, "--loss=absolute", "--json").json
    assert result["best_linear"]["value"] == pytest.approx(best["value"], rel=2e-6)
    assert "worse off than it need be" in (tmp_path / "audit.html").read_text()


def test_an_audit_of_probabilities(cli):
    command = ["audit", LOANS, "--target=repaid", "--group=region", "--prediction=score", "--cv=0"]
    loans = pd.read_csv(LOANS)
    losses = -np.log(loans.score.where(loans.repaid == "yes", 1 - loans.score))
    expected = losses.groupby(loans.region).mean().to_dict()
    assert cli(*command, "--json").json["group_losses"] == pytest.approx(expected)
    assert "leaves group farm worse off" in cli(*command).out


def test_the_positive_class_labels_and_a_table_without_features(cli, tmp_path):
    loans = pd.read_csv(LOANS)
    outcome = loans.repaid.map({"yes": "approved", "no": "denied"})
    decision = np.where(loans.score > 0.7, "approved", "denied")
    file = tmp_path / "scores.csv"
    command = ["audit", file, "--target=y", "--group=region", "--prediction=p", "--json"]
    expected = dict((outcome != decision).groupby(loans.region).mean())

    loans[["region"]].assign(y=outcome, p=loans.score).to_csv(file, index=False)
    backwards = cli(*command)
    assert backwards.json["verdict"] is None and "positive='approved'" in backwards.err
    result = cli(*command, "--positive=approved", "--threshold=0.7", "--ridge=0.1").json
    assert result["verdict"] and result["rates"]["model_error_rate"] == pytest.approx(expected)

    loans[["region"]].assign(y=outcome, p=decision).to_csv(file, index=False)
    assert cli(*command).json["rates"]["model_error_rate"] == pytest.approx(expected)
