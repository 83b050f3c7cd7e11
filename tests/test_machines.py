"""Other people's machines."""

import importlib.util

import numba
import pytest
from helpers import ROOT

from datamodules.jit import jit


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
