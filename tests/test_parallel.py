"""Local processes, a Dask cluster and DDP give what one process gives. Everything listens on loopback."""

import os
import signal
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import CASES, metrics_of, posix, start, zoo_command
from joblib import cpu_count

from datamodules import UserError
from zoo.parallel import Workers

TUNE = ("tune", *CASES, "model=esn", "model.units=20", "folds=1", "trials=8")


def test_local_processes_keep_the_order_and_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    seen = list(Workers(jobs=2).map(lambda item: (item, os.getpid(), os.environ["OMP_NUM_THREADS"]), range(6)))
    assert [item for item, *_ in seen] == list(range(6))
    assert all(pid != os.getpid() and int(threads) == max(1, cpu_count() // 2) for _, pid, threads in seen)


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler and two worker processes, whose working folder holds none of the caller's files."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with distributed.LocalCluster(**local, **options) as running, running.get_client() as client:
        client.run(os.chdir, tmp_path_factory.mktemp("elsewhere"))
        yield client


@posix
def test_a_cluster_equals_the_serial_run_and_survives_a_killed_worker(cases, cluster):
    address = f"cluster={cluster.scheduler.address}"
    for out, where in {"serial": "jobs=1", "remote": address}.items():
        assert zoo_command(*TUNE, where, f"out={out}").status == 0
        assert zoo_command("compare", *CASES, "models=[linear]", "seeds=1", where, f"out={out}/board").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("remote/trials.csv"), pd.read_csv("serial/trials.csv"))
    assert metrics_of("remote/board/linear-seed0") == pytest.approx(metrics_of("serial/board/linear-seed0"))

    results, killed = [], None
    for item, pid in Workers(cluster=cluster.scheduler.address).map(
        lambda i: time.sleep(0.1) or (i, os.getpid()), range(12)
    ):
        results.append(item)
        if killed is None:
            os.kill(killed := pid, signal.SIGKILL)
    assert results == list(range(12))
    assert killed not in cluster.run(os.getpid).values()


def test_a_cluster_that_does_not_answer_is_reported():
    pytest.importorskip("distributed")
    with pytest.raises(UserError, match="No Dask scheduler"):
        list(Workers(cluster="pigeon://127.0.0.1:1").map(abs, [1]))


@posix
def test_ddp_equals_one_process_and_writes_one_run(cases):
    members = "model.members=[{name:esn,units:30},{name:ffnn,hidden_size:8,batch_size:32},linear]"
    words = ("train", *CASES, "model=ensemble", members, "model.folds=0", "trainer.max_epochs=2")
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    process = start(*words, "trainer.devices=2", "trainer.strategy=ddp", env=os.environ | loopback)
    err = process.communicate(timeout=240)[1]
    assert process.returncode == 0, err
    assert err.count("The run is in") == 1
    (run,) = Path("runs").iterdir()
    assert zoo_command(*words, "out=single").status == 0
    both, single = metrics_of(run), metrics_of("single")
    for key in ("member/esn/test_rmse", "member/linear/test_rmse", "test/extremes", "baseline/persistence/rmse"):
        assert both[key] == pytest.approx(single[key], rel=1e-7)
    assert both["member/ffnn/test_rmse"] == pytest.approx(single["member/ffnn/test_rmse"], rel=0.01)
    assert len(pd.read_csv(run / "test_forecast.csv")) == 52
