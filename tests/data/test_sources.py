"""Streamed, sparse and Dask rows give the in-memory answers."""

import itertools
import os
import signal
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream
from scipy import sparse

import fairopt as fo
from fairopt.data.sources import watching_passes
from tests.reference import sample

PROBLEMS = {
    "squared": lambda data: fo.FairRegression(data, objective="regret"),
    "absolute": lambda data: fo.FairRegression(data, "absolute"),
    "lp": lambda data: fo.FairRegression(data, fo.Lp(3), intercept=False),
    "lowrank": lambda data: fo.FairLowRank(data, 2),
    "columns": lambda data: fo.FairColumnSelection(data, 2, center="group"),
}
every_problem = pytest.mark.parametrize("kind", PROBLEMS)
ORDER = np.argsort(sample(1, n=600, d=4)[2], kind="stable")  # so that parts lack some groups
X, y, LABELS = (part[ORDER] for part in sample(1, n=600, d=4))
WEIGHTS = np.arange(600) % 3 * 0.5
CUTS = [0, 0, 1, 40, 40, 300, 600]


def batches(rows=X):
    for a, b in itertools.pairwise(CUTS):
        yield rows[a:b], y[a:b], LABELS[a:b], WEIGHTS[a:b]


def assert_same(kind, data, rows=X):
    expected = PROBLEMS[kind](fo.GroupedData(rows, y, LABELS, sample_weight=WEIGHTS)).solve()
    solution = PROBLEMS[kind](data).solve()
    assert solution.status == expected.status == "optimal"
    assert solution.value == pytest.approx(expected.value, rel=1e-6)
    assert solution.group_losses == pytest.approx(expected.group_losses, rel=1e-3)


@every_problem
def test_streaming(kind):
    rows = X if kind == "lp" else X + 1e8
    assert_same(kind, fo.GroupedData.from_batches(lambda: batches(rows)), rows)


def test_one_shot_batches_serve_one_pass_problems_alone():
    data = fo.GroupedData.from_batches(batches())
    for kind in ("squared", "lowrank", "columns"):
        assert_same(kind, data)
    with pytest.raises(fo.InputError, match="read only once"):
        PROBLEMS["absolute"](data).solve()


def test_each_pass_over_a_stream_reports_its_batches():
    seen = []
    with watching_passes(lambda *progress: seen.append(progress)):
        data = fo.GroupedData.from_batches(batches)
        data.rows.fold(lambda block: len(block.Y), sum)
    assert seen == [(done, total) for total in (None, 4) for done in (1, 2, 3, 4)]


def test_batches_that_change_or_disagree():
    source = list(batches())
    data = fo.GroupedData.from_batches(source)
    del source[2]
    with pytest.raises(fo.InputError, match="changed between passes"):
        PROBLEMS["absolute"](data).solve()
    with pytest.raises(fo.InputError, match="number of columns"):
        fo.GroupedData.from_batches([(X, LABELS), {"X": X[:, :2], "groups": LABELS}])
    with pytest.raises(fo.InputError, match="no rows"):
        fo.GroupedData.from_batches([])


@every_problem
@pytest.mark.parametrize("container", [sparse.csr_array, sparse.coo_matrix])
def test_sparse(kind, container):
    rows = X * (np.abs(X) > 1.5)
    rows = np.c_[rows, rows[:, 0], 1e6 + X[:, 0]]
    assert_same(kind, fo.GroupedData(container(rows), y, LABELS, sample_weight=WEIGHTS), rows)


@pytest.mark.parametrize("kind", ["squared", "absolute", "lowrank", "columns"])
def test_sparse_rows_stay_sparse(kind, peak_memory):
    rng = np.random.default_rng(0)
    rows = sparse.random_array((200_000, 100), density=0.01, format="csr", rng=rng)
    target = rows @ rng.normal(size=100) + rng.normal(size=200_000)
    with peak_memory() as peak:
        solution = PROBLEMS[kind](fo.GroupedData(rows, target, np.arange(200_000) % 2)).solve(
            tol=1e-3
        )
    assert solution.gap < 0.05
    assert peak.bytes < 200_000 * 100 * 8 / 4


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def dask_data():
    rows = da.from_array(X, chunks=(tuple(np.diff(CUTS).tolist()), (2, 2)))
    return fo.GroupedData(
        rows, da.from_array(y, 250), LABELS, sample_weight=da.from_array(WEIGHTS, 99)
    )


@pytest.mark.xdist_group("dask")
class TestDask:
    @every_problem
    def test_arrays(self, kind, client):
        assert_same(kind, dask_data())

    @pytest.mark.parametrize("kind", ["squared", "absolute"])
    def test_dataframes_with_empty_partitions(self, kind, client):
        frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, g=LABELS, w=WEIGHTS)
        padded = pd.concat([frame.assign(w=-1.0), frame], ignore_index=True)
        parts = dd.from_pandas(padded, 6).query("w >= 0")
        data = fo.GroupedData(parts[list("abcd")], parts.y, parts[["g"]], sample_weight=parts.w)
        assert data.feature_names == tuple("abcd")
        assert_same(kind, data)

    def test_a_shuffled_frame_with_progress(self, client):
        frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, g=LABELS, w=WEIGHTS)
        parts, seen = dd.from_pandas(frame, 4).shuffle("a"), []
        with watching_passes(lambda *progress: seen.append(progress)):
            data = fo.GroupedData(parts[list("abcd")], parts.y, parts.g, sample_weight=parts.w)
        assert seen == [(done, 4) for done in (1, 2, 3, 4)]
        assert_same("squared", data)

    def test_rows_stay_on_the_workers(self, client, peak_memory):
        rows = da.random.default_rng(0).normal(size=(800_000, 10), chunks=(200_000, 10))
        with peak_memory() as peak:
            data = fo.GroupedData(rows[:, 1:], rows[:, 0], rows[:, 1] > 0)
            assert fo.FairRegression(data, "absolute").solve(tol=1e-3).status == "optimal"
        assert peak.bytes < rows.nbytes / 10

    def test_solvers_that_need_all_rows_refuse(self, client):
        with pytest.raises(fo.InputError, match=r"one place.*'cutting-plane'"):
            PROBLEMS["absolute"](dask_data()).solve("lp")

    def test_the_command_line_on_a_cluster(self, client, cli, tmp_path):
        frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, g=LABELS)
        frame.to_parquet(tmp_path / "rows.parquet", row_group_size=200)
        command = [
            "regress",
            tmp_path / "rows.parquet",
            "--target=y",
            "--group=g",
            "--loss=absolute",
        ]
        with get_task_stream(client) as stream:
            result = cli(*command, "--json", "--scheduler", client.scheduler.address).json
        assert len(stream.data) > 10
        assert result["value"] == pytest.approx(cli(*command, "--json").json["value"], rel=1e-6)

    def test_losing_a_worker_in_mid_solve(self, client):
        problem, steps = PROBLEMS["absolute"](dask_data()), []

        def kill_one(step):
            steps.append(step)
            if len(steps) == 3:
                held = client.has_what()
                victim = max(held, key=lambda worker: len(held[worker]))
                os.kill(client.run(os.getpid)[victim], signal.SIGKILL)

        solution = problem.solve(progress=kill_one)
        expected = PROBLEMS["absolute"](fo.GroupedData(X, y, LABELS, sample_weight=WEIGHTS)).solve()
        assert len(steps) > 4 and solution.status == "optimal"
        assert solution.value == pytest.approx(expected.value, rel=1e-6)


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(fo.InputError, match=r"pip install.*\[dask\]"):
        dask_data()
