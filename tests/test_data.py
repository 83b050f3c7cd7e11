"""Splits, published data, downloads and the cache."""

import hashlib
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
from helpers import ar1, weekly
from hypothesis import given
from hypothesis import strategies as st

import zoo
from datamodules import SeriesData, UserError
from datamodules.cache import cached
from datamodules.download import PublicFile
from datamodules.splits import TEST, TRAIN, VAL
from zoo.data.blocks import blocks

CONTENT = b"a,b\n" + b"1,2\n" * 1000


@pytest.mark.parametrize(
    ("name", "rows", "tested", "last_value_rmse"),
    [
        ("dengue", 1196, 240, 16.54),
        ("enso", 1634, 327, 0.2220),
        ("covid", 429, 86, 18_919),
        ("lienard_published", 50_000, 5000, 0.604),
    ],
)
def test_published_series_give_the_known_baseline(name, rows, tested, last_value_rmse):
    data = SeriesData(name)
    test = zoo.fit("persistence", data).backtest(data)
    assert (len(data.table), len(test.to_frame())) == (rows, tested)
    assert test.rmse == pytest.approx(last_value_rmse, rel=1e-3)


def test_the_published_simulations_have_the_stated_statistics():
    assert SeriesData("rossler_published").table.values.shape == (100_001, 3)
    dissipation = SeriesData("kolmogorov_published").actual
    assert (dissipation.mean(), dissipation.std()) == pytest.approx((0.119, 0.043), abs=5e-4)


def test_each_series_is_split_at_its_own_end():
    panel = pd.concat([weekly(rows).assign(city=city) for city, rows in {"a": 100, "b": 200}.items()])
    data = SeriesData(panel, target="cases", id="city", test_size=20, val_size=0.25)
    np.testing.assert_array_equal(data.part, np.repeat([TRAIN, VAL, TEST] * 2, [60, 20, 20, 135, 45, 20]))
    assert len(data.first_series(25, TEST).table) == 100
    shorter = SeriesData(panel, target="cases", id="city", test_size=20, val_size=0.25, train_size=30)
    assert np.sum(shorter.part == TRAIN) == 60


def test_folds_follow_one_another_up_to_the_test_range():
    folds = SeriesData(ar1(500), test_size=100).folds(3, share=0.1)
    assert [list(fold.table.time[fold.part == TEST][[0, -1]]) for fold in folds] == [[280, 319], [320, 359], [360, 399]]


def test_a_short_series_says_how_many_rows_it_needs():
    with pytest.raises(UserError, match=r"at least (\d+) unbroken") as error:
        SeriesData(ar1(10))
    needed = int(str(error.value).split("at least ")[1].split()[0])
    assert len(zoo.fit("esn", SeriesData(ar1(needed)), units=10).predict(ar1(needed))) == 1
    with pytest.raises(UserError, match="too short"):
        SeriesData(ar1(needed - 1))


def test_a_filled_value_is_never_a_truth_and_a_long_gap_splits():
    frame = weekly().astype({"cases": float})
    frame.loc[[100, 240], "cases"] = np.nan
    data = SeriesData(frame.drop(range(150, 190)), target="cases", test_size=30)
    assert len(data.table.lengths) == 2 and data.origins()[99] == -1
    table = zoo.fit("linear", data).backtest(data).to_frame()
    assert len(table) == 30 and table.forecast.notna().all()
    assert list(table.time[table.actual.isna()]) == [frame.date[240]]


@given(st.lists(st.integers(1, 60), min_size=1, max_size=12), st.integers(0, 99))
def test_blocks_visit_each_needed_row_once_and_in_order(lengths, seed):
    bounds = np.cumsum([0, *lengths])
    needed = np.random.default_rng(seed).random(bounds[-1]) < 0.2
    visits, last = np.zeros(bounds[-1]), None
    for rows, real, fresh in blocks(bounds, needed, width=2**18):
        assert np.isin(rows[:, 0], bounds).all() if fresh else (rows[:, 0] == last + 1)[real[:, 0]].all()
        visits[rows[real].numpy()] += 1
        last = rows[:, -1]
    assert (visits[needed] == 1).all() and visits.max() <= 1


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A public file on a loopback server, and the list of the answers that it will give."""
    answers = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = answers.pop(0)
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(CONTENT) if body else 0))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    monkeypatch.setenv("ZOO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("ZOO_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield PublicFile(f"http://127.0.0.1:{server.server_port}/x.csv", hashlib.sha256(CONTENT).hexdigest()), answers
        server.shutdown()


def test_a_download_is_cached_and_redone_when_damaged(served):
    file, answers = served
    answers += [CONTENT, CONTENT]
    assert file.fetch().read_bytes() == CONTENT
    file.fetch().write_bytes(b"damaged")
    assert len(answers) == 1
    assert file.fetch().read_bytes() == CONTENT


@pytest.mark.parametrize("answer", [b"", CONTENT[:100], CONTENT[::-1]], ids=["missing", "interrupted", "altered"])
def test_a_failed_download_gives_the_remedy_and_leaves_nothing(served, tmp_path, answer):
    file, answers = served
    answers += [answer, CONTENT]
    with pytest.raises(UserError) as error:
        file.fetch()
    assert all(part in str(error.value) for part in (file.url, str(tmp_path / "cache"), "data=lienard"))
    assert not list(tmp_path.rglob("*.csv"))
    assert file.fetch().read_bytes() == CONTENT


def test_the_data_folder_comes_first_and_is_verified(served, tmp_path):
    file, _ = served
    (tmp_path / "x.csv").write_bytes(CONTENT)
    assert file.fetch() == tmp_path / "x.csv"
    (tmp_path / "x.csv").write_bytes(b"other")
    with pytest.raises(UserError, match="checksum differs"):
        file.fetch()


@pytest.mark.parametrize("damage", [lambda b: b[:500], lambda b: b[:4000] + b"x" + b[4001:], lambda b: b""])
def test_a_damaged_simulation_is_redone(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("ZOO_CACHE_DIR", str(tmp_path))
    cached("ramp", {}, lambda: np.arange(1000.0))
    np.testing.assert_array_equal(cached("ramp", {}, pytest.fail), np.arange(1000.0))
    (path,) = tmp_path.rglob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    np.testing.assert_array_equal(cached("ramp", {}, lambda: np.ones(3)), np.ones(3))


def test_two_processes_fill_the_cache_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("ZOO_CACHE_DIR", str(tmp_path))
    code = (
        "import os, time, numpy; from datamodules.cache import cached\n"
        "print(cached('pid', {}, lambda: time.sleep(0.7) or numpy.array(os.getpid())))"
    )
    runs = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in range(2)]
    first, second = (int(run.communicate()[0]) for run in runs)
    assert first == second and first in [run.pid for run in runs]
