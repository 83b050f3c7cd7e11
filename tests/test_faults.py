"""Nothing is lost when things go wrong."""

import errno
import os
import signal
from pathlib import Path

import pytest
import torch
from helpers import CASES, contents, metrics_of, posix, start, wait_until, weekly, zoo_command

import zoo
from datamodules import UserError
from datamodules.storage import atomic
from zoo.storage.checkpoint import FORMAT, KEY

LONG = ("trainer.max_epochs=25", "data.test_size=30")
LSTM = ("model=lstm", "model.hidden_size=4", "model.window=4", "model.patience=99", *LONG)
ENSEMBLE = ("model=ensemble", "model.members=[esn,{name:ffnn,hidden_size:4,patience:99}]", "model.folds=0", *LONG)


@posix
@pytest.mark.parametrize(
    ("words", "kept", "stop", "status"),
    [
        (LSTM, "last.ckpt", "SIGINT", 130),
        (LSTM, "last.ckpt", "SIGKILL", -9),
        (ENSEMBLE, "ffnn/last.ckpt", "SIGTERM", 143),
    ],
)
def test_a_stopped_run_resumes_to_the_same_result(cases, words, kept, stop, status):
    old = {}
    if replaces := stop == "SIGKILL":
        assert zoo_command("train", *CASES, "model=persistence", "data.test_size=0", "out=stopped").status == 0
        old = contents("stopped")
    process = start("train", *CASES, *words, "out=stopped", f"overwrite={replaces}")
    wait_until(Path("stopped/unfinished", kept).exists, process)
    process.send_signal(signal.Signals[stop])
    err = process.communicate()[1]
    assert process.returncode == status and "Traceback" not in err
    assert "resume=stopped" in err or stop == "SIGKILL"
    assert contents("stopped") == old
    assert "resume=stopped" in zoo_command("train", *CASES, *words, "out=stopped").err

    assert zoo_command("train", *CASES, "model.lags=500", "out=stopped", "overwrite=true").status == 2

    original = Path(cases).read_bytes()
    weekly(seed=1).to_csv(cases, index=False)
    assert zoo_command("train", "resume=stopped").status == 2
    Path(cases).write_bytes(original)

    done = torch.load(Path("stopped/unfinished", kept), weights_only=True)["epoch"] + 1
    resumed = zoo_command("train", "resume=stopped")
    assert resumed.status == 0 and f" {done}/25" in resumed.err and " 0/25" not in resumed.err
    assert zoo_command("train", *CASES, *words, "out=whole").status == 0
    assert metrics_of("stopped") == pytest.approx(metrics_of("whole"), rel=1e-5)
    assert not Path("stopped/unfinished").exists()


def test_a_run_is_replaced_only_when_asked_and_other_files_stay(cases):
    words = ("train", *CASES, "out=run", "data.test_size=0")
    assert zoo_command(*words, "model=linear").status == 0
    Path("run/notes.txt").write_text("mine")
    status, _, err = zoo_command(*words, "model=persistence")
    assert status == 2 and "overwrite=true" in err
    assert zoo_command(*words, "model=esn", "model.leak=7", "overwrite=true").status == 2
    assert zoo.load("run").name == "linear"
    assert zoo_command(*words, "model=persistence", "overwrite=true").status == 0
    assert zoo.load("run").name == "persistence" and Path("run/notes.txt").read_text() == "mine"
    assert len(list(Path("run").glob("events.*"))) == 1


@posix
def test_a_disk_that_fills_is_an_error(cases):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    process = start("train", *CASES, "model=ffnn", "out=run", preexec_fn=limit)
    err = process.communicate()[1]
    assert process.returncode == 1 and "free space" in err and "Traceback" not in err
    assert not [path for pattern in ("*.ckpt", "*.json", ".partial*") for path in Path("run").rglob(pattern)]


@posix
def test_a_read_only_folder_is_an_error(cases, monkeypatch):
    def refuse(*paths):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    Path("run").mkdir(mode=0o555)
    if os.access("run", os.W_OK):  # as root
        monkeypatch.setattr(Path, "replace", refuse)
    status, _, err = zoo_command("train", *CASES, "model=linear", "out=run")
    assert status == 2 and "Permission denied" in err and "run" in err


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def edited(change):
    def spoil(path):
        checkpoint = torch.load(path, weights_only=True)
        change(checkpoint)
        torch.save(checkpoint, path)

    return spoil


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(zoo.load(path).readout.numpy().tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_text("a,b\n1,2\n"), "not a checkpoint"),
        (flip_a_bit, "damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "not an extreme-zoo checkpoint"),
        (lambda path: torch.save({KEY: Trap(path.with_name("ran"))}, path), "none of it was run"),
        (edited(lambda c: c[KEY].update(format=FORMAT + 1)), "newer release"),
        (edited(lambda c: c[KEY].update(model="os")), "Unknown model"),
        (edited(lambda c: c["hyper_parameters"].update(_instantiator="os.system")), "unexpected keyword"),
        (edited(lambda c: c["state_dict"].pop("readout")), "damaged"),
        (edited(lambda c: c["state_dict"]["reservoir.starts"].fill_(10**6)), "out of range"),
    ],
)
def test_a_bad_checkpoint_gets_a_message_and_runs_nothing(tmp_path, spoil, message):
    path = tmp_path / "model.ckpt"
    zoo.fit("esn", weekly(100), target="cases", units=10).save(path)
    spoil(path)
    with pytest.raises(UserError, match=message):
        zoo.load(path)
    assert list(tmp_path.iterdir()) == [path]
