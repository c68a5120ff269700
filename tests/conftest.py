import contextlib
import gc
import json
import os
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import fairopt as fo
from fairopt.cli.main import run
from fairopt.datasets import CREDIT_COLUMNS

#: The environment variable that names a folder with credit.csv and credit-optima.json.
CREDIT_FOLDER = "FAIROPT_CREDIT_DATA"


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported libraries again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Parallel tests share the cores, and BLAS threads that wait for one another crawl."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def credit_path():
    folder = os.environ.get(CREDIT_FOLDER)
    if not folder or not Path(folder, "credit.csv").exists():
        pytest.skip(f"{CREDIT_FOLDER} does not name a folder with the credit data")
    return Path(folder, "credit.csv").resolve()


@pytest.fixture(scope="session")
def credit(credit_path):
    return pd.read_csv(credit_path)


@pytest.fixture(scope="session")
def optima(credit_path):
    return json.loads(credit_path.with_name("credit-optima.json").read_text())


@pytest.fixture(scope="session")
def credit_parts(credit):
    """The features, target and labels of the reference regression."""
    features = credit.drop(columns=["ID", "SEX", "EDUCATION", "LIMIT_BAL"])
    return features, credit.LIMIT_BAL, [credit.SEX, credit.EDUCATION.clip(1, 3)]


@pytest.fixture(scope="session")
def credit_data(credit_parts):
    return fo.GroupedData(*credit_parts)


@pytest.fixture
def credit_stand_in(tmp_path):
    """Random rows in the shape of the credit data, and the flag that names their file."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 23)), columns=CREDIT_COLUMNS)
    frame.assign(SEX=[1, 2] * 1000, EDUCATION=1).to_csv(tmp_path / "credit.csv")
    return "--credit=credit.csv"


@pytest.fixture
def cli(capsys):
    """Run a command line in this process, expecting an exit code."""

    def strict(constant):
        raise AssertionError(f"{constant} is not JSON")

    def call(*arguments, code=0):
        status = run([*map(str, arguments)])
        out, err = capsys.readouterr()
        assert status == code, err
        parsed = json.loads(out, parse_constant=strict) if "--json" in arguments and out else None
        return SimpleNamespace(out=out, err=err, json=parsed)

    return call


@pytest.fixture
def peak_memory():
    @contextlib.contextmanager
    def watch():
        peak = SimpleNamespace(bytes=0)
        tracemalloc.start()
        try:
            yield peak
        finally:
            peak.bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()

    return watch
