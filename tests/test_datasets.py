import pandas as pd
import pytest
from sklearn import datasets
from sklearn.utils import Bunch

import fairopt as fo
from fairopt.datasets import CREDIT_COLUMNS


def test_load_credit_without_a_network(monkeypatch, tmp_path):
    frame = pd.DataFrame([range(23)] * 2, columns=[f"x{i + 1}" for i in range(23)])
    monkeypatch.setattr(
        datasets, "fetch_openml", lambda data_id, as_frame: Bunch(data={42477: frame}[data_id])
    )
    fetched = fo.datasets.load_credit()
    assert list(fetched) == CREDIT_COLUMNS and fetched.AGE[0] == 4
    fetched.rename(columns={"PAY_1": "PAY_0"}).to_csv(tmp_path / "credit.csv", index_label="ID")
    assert fo.datasets.load_credit(tmp_path / "credit.csv").equals(fetched)
    pd.DataFrame([CREDIT_COLUMNS, *frame.to_numpy()], columns=frame.columns).to_excel(
        tmp_path / "uci.xlsx"
    )
    assert fo.datasets.load_credit(tmp_path / "uci.xlsx").equals(fetched)

    def offline(**_):
        raise OSError("no route")

    monkeypatch.setattr(datasets, "fetch_openml", offline)
    with pytest.raises(fo.InputError, match="path of a copy"):
        fo.datasets.load_credit()


def test_a_damaged_workbook(tmp_path):
    (tmp_path / "cut.xlsx").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(fo.InputError, match="Cannot read"):
        fo.datasets.load_credit(tmp_path / "cut.xlsx")
