"""Other people's machines."""

import importlib.util
import io
import sys
from pathlib import Path

import numba
import pytest
import torch
from helpers import ROOT, weekly, zoo_command

import zoo
from datamodules import UserError
from datamodules.jit import jit
from zoo.cli import COMMANDS, main
from zoo.workflows.config import compose


@pytest.mark.parametrize("signature", [None, "int64(int64)"])
@pytest.mark.parametrize("writable", [True, False])
def test_compiled_code_runs_with_and_without_a_cache(tmp_path, monkeypatch, signature, writable):
    (source := tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("twice", source)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    if not writable:
        monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", lambda _: (source / "x").mkdir())
        with pytest.raises(RuntimeError, match="cannot cache"):
            numba.njit(cache=True)(module.twice)
    assert jit(module.twice, signature)(21) == 42
    assert any(tmp_path.rglob("*.nbi")) == writable


def test_only_the_helper_asks_numba_for_a_cache():
    files = [path for package in ("zoo", "datamodules") for path in (ROOT / package).rglob("*.py")]
    assert [path.name for path in files if "cache=True" in path.read_text("utf-8")] == ["jit.py"]


@pytest.mark.parametrize(("version", "safe"), [("2.6.0", False), ("2.9.1+cu128", False), ("2.10.0+cpu", True)])
def test_no_checkpoint_is_opened_under_a_torch_that_could_run_it(monkeypatch, version, safe):
    monkeypatch.setattr(torch, "__version__", version)
    if safe:
        assert zoo.load(ROOT / "tests/format1/linear.ckpt").name == "linear"
        return
    monkeypatch.delattr(torch, "load")
    with pytest.raises(UserError, match=r"pip install .torch>=2\.10"):
        zoo.load(ROOT / "tests/format1/linear.ckpt")


def printed(monkeypatch, encoding, *words):
    """What a command writes to streams of this encoding."""
    with monkeypatch.context() as patch:
        for name in ("stdout", "stderr"):
            patch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
        assert main(words) == 0
        return sys.stdout.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_messages_are_printed_in_any_encoding(monkeypatch, encoding):
    for words in (["list"], [], *([command, "--help"] for command in COMMANDS)):
        lines = printed(monkeypatch, encoding, *words).decode(encoding).splitlines()
        assert len(lines) == len(zoo_command(*words).out.splitlines())
    assert b"key=value" + " …".encode(encoding, "ignore").rstrip() in printed(monkeypatch, encoding)


@pytest.mark.parametrize(("name", "encoding"), [("año", "cp1252"), ("CO₂ 濃度", "utf-8")])
def test_a_printed_table_keeps_its_names(cases, monkeypatch, name, encoding):
    weekly().rename(columns={"cases": name}).to_csv(cases, index=False)
    zoo.fit("persistence", cases, target=name).save("model.ckpt")
    assert f",{name},".encode(encoding) in printed(monkeypatch, "cp1252", "predict", "checkpoint=.", f"data={cases}")


def test_a_config_file_spells_numbers_as_the_command_line_does(cases):
    Path("mine.yaml").write_text("model: {name: lstm, learning_rate: 1e-3, clip: 1.5E2}\ndata.target: 1e3\n")
    config = compose("train", {"config": "mine.yaml"})
    assert (config["model"]["learning_rate"], config["model"]["clip"], config["data"]["target"]) == (0.001, 150, "1e3")


def test_only_the_command_line_chooses_a_cluster(cases, caplog):
    Path("theirs.yaml").write_text("cluster: tcp://127.0.0.1:1\n")
    assert compose("transition", {"config": "theirs.yaml"})["cluster"] is None
    assert "not contacted" in caplog.text
    assert compose("transition", {"config": "theirs.yaml", "cluster": "given"})["cluster"] == "given"
