"""The commands, as a user runs them."""

import gc
import inspect
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, ROOT, metrics_of, weekly, zoo_command
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import zoo
from datamodules import load
from datamodules.sources import sources
from zoo.cli import COMMANDS
from zoo.plain import plain
from zoo.resources import choices, pretrained
from zoo.startup import import_for_good
from zoo.storage.registry import default_settings, model_class, model_names
from zoo.training.trainer import DEFAULTS
from zoo.workflows.config import compose


def test_train_writes_the_run_folder_and_a_new_process_predicts_from_it(cases):
    words = ["model=lstm", "model.hidden_size=6", "trainer.max_epochs=3", "data.test_size=60", "data.threshold=35"]
    done = subprocess.run([sys.executable, ROOT / "train.py", *CASES, *words], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "persistence (baseline)" in done.stderr
    assert not any(noise in done.stderr for noise in ("GPU", "Warning", "Tip", "num_workers"))
    (run,) = Path("runs").iterdir()
    plots = {
        f"{name}.png" for name in ("forecast", "scatter", "precision_recall", "reliability", "warnings", "horizon")
    }
    files = {path.name for path in run.iterdir() if "tfevents" not in path.name}
    assert files == {"model.ckpt", "config.yaml", "metrics.json", "test_forecast.csv", ".zoo-files.json", *plots}

    table, metrics = pd.read_csv(run / "test_forecast.csv", parse_dates=["time"]), metrics_of(run)
    assert list(table) == ["time", "target", "lead", "forecast", "actual", "lower", "upper", "p_extreme"]
    assert list(table.time) == list(weekly().date[-60:]) and list(table.actual) == list(weekly().cases[-60:])
    assert metrics["test/rmse"] == pytest.approx(np.sqrt(np.mean((table.forecast - table.actual) ** 2)))

    events = EventAccumulator(str(run)).Reload()
    assert len(events.Scalars("train/loss")) == len(events.Scalars("val/loss")) == 3
    assert events.Scalars("test/rmse")[0].value == pytest.approx(metrics["test/rmse"])
    assert "forecast" in events.Tags()["images"]
    records = events.PluginTagToContent("hparams")
    assert "_hparams_/experiment" not in records
    settings = parse_session_start_info_plugin_data(records["_hparams_/session_start_info"]).hparams
    assert (settings["model"].string_value, settings["model.hidden_size"].number_value) == ("lstm", 6)
    first = [settings[name].number_value for name in sorted(settings)[:2]]
    assert first == pytest.approx([metrics["test/rmse"], metrics["test/wis"]])

    weekly()[:-1].to_csv("shorter.csv", index=False)
    forecast = pd.read_csv(
        io.StringIO(zoo_command("predict", f"checkpoint={run}", "data=shorter.csv", "horizon=3").out)
    )
    assert list(forecast.lead) == [1, 2, 3]
    assert forecast.forecast[0] == pytest.approx(table.forecast.iloc[-1], rel=1e-5)

    assert zoo_command("train", f"config={run / 'config.yaml'}", "out=again").status == 0
    assert metrics_of("again") == pytest.approx(metrics, rel=1e-4)


def test_the_garbage_collector_passes_over_a_lasting_import_and_goes_on(tmp_path, monkeypatch):
    (tmp_path / "lasting.py").write_text("import gc\npaused, table = not gc.isenabled(), [[]]")
    monkeypatch.syspath_prepend(tmp_path)
    module = import_for_good("lasting")
    assert module.paused and not any(one is module.table for one in gc.get_objects())
    with pytest.raises(ImportError):
        import_for_good("no_such_module")
    assert gc.isenabled()


def test_help_loads_no_heavy_library():
    code = "import sys, zoo.cli as c; c.main([]); c.main(['train', '-h']); print({'torch', 'pandas'} & {*sys.modules})"
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines[0].startswith("Usage") and lines[-1] == "set()"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_every_key(command):
    text = zoo_command(command, "--help").out
    assert f"  zoo {command}" in text
    assert all(f"{key}:" in text for key in compose(command, {}).keys() - {"model", "data", "trainer"})


def test_list_names_everything():
    words = zoo_command("list").out.split()
    assert {*model_names(), *sources(), *choices("experiment"), *pretrained()} <= {*words}


def test_the_configs_state_the_defaults_of_the_code():
    assert list(choices("model")) == model_names()
    for name in model_names():
        section, defaults = compose("train", {"model": name})["model"], plain(default_settings(model_class(name)))
        assert {*section.pop("search")} <= defaults.keys()
        assert section | {"seed": 0} == defaults | {"name": name}
    assert choices("data").keys() - {"file"} == sources().keys()
    for name, source in sources().items():
        defaults = {key: one.default for key, one in inspect.signature(source).parameters.items()}
        assert compose("train", {"data": name})["data"] == plain(defaults) | {"name": name}
    assert compose("train", {})["trainer"] == DEFAULTS


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("trian", "Did you mean train"),
        ("train model=lsmt", "Did you mean lstm"),
        ("train data=denge", "Did you mean dengue"),
        ("train sed=1", "Did you mean seed"),
        ("train target=cases", "data.target"),
        ("train model.unit=5", "Did you mean model.units"),
        ("train data.lenght=500", "Did you mean data.length"),
        ("train trainer.max_epoch=1", "Did you mean trainer.max_epochs"),
        ("train lstm", "key=value"),
        ("train --seed=1", "write seed=1"),
        ("train model=esn,lstm", "-m"),
        ("train overwrite=perhaps", "true or false"),
        ("train data=absent.csv", "absent.csv"),
        ("train data=cases.csv", "data.target"),
        ("train data=cases.csv data.target=case", "Did you mean cases"),
        ("train resume=nowhere", "holds no run"),
        ("train experiment=skill_vs_led", "Did you mean skill_vs_lead"),
        ("train model.units=1000000", "GB"),
        ("train model.units=-3", "at least 1"),
        ("train model.units=many", "whole number"),
        ("train level=90", "at most 0.999"),
        ("train CASES model.leak=2", "leak"),
        ("train CASES model.lags=500", "training rows"),
        ("train CASES data.leads=[0]", "at least 1"),
        ("train CASES data.test_size=1.5", "fraction below 1"),
        ("train CASES data.test_size=255", "too short"),
        ("train CASES data.val_size=0", "data.val_size"),
        ("train CASES trainer.accelerator=abacus", "abacus"),
        ("train CASES model=ensemble model.members=[esm]", "Did you mean esn"),
        ("train CASES out=cases.csv", "is a file"),
        ("predict data=cases.csv checkpoint=lstm-dengue model=esn", "either checkpoint="),
        ("predict CASES plot=ahead.txt", "plot=NAME.png"),
        ("predict data=cases.csv checkpoint=absent.ckpt", "no checkpoint at"),
        ("simulate data=rossler", "out=NAME.csv"),
        ("simulate data=rossler out=cases.csv", "overwrite=true"),
    ],
)
def test_a_mistake_gets_status_2_and_a_remedy(cases, words, hint):
    status, out, err = zoo_command(*words.replace("CASES", " ".join(CASES)).split())
    assert (status, out) == (2, "")
    assert hint in err.splitlines()[-1]
    assert [path.name for path in Path().iterdir()] == [cases]


def test_a_constant_series_is_refused(cases):
    weekly().assign(cases=3).to_csv(cases, index=False)
    status, _, err = zoo_command("train", *CASES)
    assert status == 2 and "constant" in err


def test_awkward_names_survive(cases):
    path, name = "año 2024, a=b [1].csv", "=cost $a_{ (€)$"
    weekly().rename(columns={"cases": name}).to_csv(path, index=False)
    assert zoo_command("train", "model=linear", f"data={path}", f"data.target={name}", "out=${x}, é").status == 0
    table = pd.read_csv(io.StringIO(zoo_command("predict", "checkpoint=${x}, é", f"data={path}").out))
    assert table.target[0] == f"'{name}"


def test_multirun_makes_a_run_for_each_combination(cases):
    words = ["model=persistence,linear", "data.leads=[1],[2]", "data.test_size=0", "out=all"]
    assert zoo_command("train", "-m", *CASES, *words).status == 0
    models = [zoo.load(f"all/{number}") for number in range(4)]
    expected = [(name, [lead]) for name in ("persistence", "linear") for lead in (1, 2)]
    assert [(model.name, model.schema.leads) for model in models] == expected


@pytest.mark.parametrize("file", ["run.csv", "run.npz"])
def test_a_model_of_a_simulation_predicts_from_its_file(cases, file):
    assert zoo_command("simulate", "data=rossler", "data.length=900", "data.seed=2", f"out={file}").status == 0
    simulated = load("rossler", length=900, seed=2)
    np.testing.assert_allclose(load(file, ["x1", "x2", "x3"]).table.values, simulated.table.values, rtol=1e-12)
    model = zoo.fit("esn", "rossler", length=2000, units=30)
    pd.testing.assert_frame_equal(model.predict(file), model.predict(simulated))


def test_training_can_start_from_a_checkpoint(cases):
    zoo.fit("ffnn", weekly(seed=1), target="cases", hidden_size=5, trainer={"max_epochs": 1}).save("start.ckpt")
    words = ["init=start.ckpt", "model.learning_rate=1e-7", "trainer.max_epochs=1", "data.test_size=0", "out=tuned"]
    assert zoo_command("train", *CASES, *words).status == 0
    first, second = (zoo.load(path).network["body"][0].weight.detach() for path in ("start.ckpt", "tuned"))
    np.testing.assert_allclose(second, first, atol=1e-5)
