import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import iqr

import zoo
from datamodules.errors import UserError
from datamodules.loading import load
from datamodules.module import SeriesData
from zoo.cli import main
from zoo.evaluation.generation import score_paths


@pytest.fixture(scope="module")
def walk():
    steps = np.random.default_rng(0).normal(size=(3000, 2)).cumsum(1)
    frame = pd.DataFrame(steps.cumsum(0), columns=["a", "b"])
    return zoo.fit("persistence", frame, target=["a", "b"], transform="none"), frame


def test_the_last_value_with_its_held_out_errors_is_the_random_walk(walk):
    model, frame = walk
    moves = model.sample(frame, horizon=100, paths=3000)[:, -1] - frame.to_numpy()[-1]
    np.testing.assert_allclose(np.cov(moves.T), [[100, 100], [100, 200]], rtol=0.3)
    np.testing.assert_allclose(moves.mean(0), 0, atol=1)


def test_held_out_errors_grow_with_the_level():
    level = np.tile(np.repeat([1.0, 20.0], 100), 40)
    series = level * (1 + 0.05 * np.random.default_rng(0).normal(size=len(level)))
    model = zoo.fit("persistence", series, transform="none")
    low, high = (iqr(model.sample(np.full(5, x), 1, 1000)) for x in (1.0, 20.0))
    assert high > 3 * low


def test_the_seed_alone_decides_the_paths(walk):
    model, frame = walk
    before = torch.get_rng_state()
    first, again, other = (model.sample(frame, 5, 4, seed) for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).all()
    assert torch.equal(before, torch.get_rng_state())


def test_paths_take_series_of_any_length_in_turn(walk):
    ends = {"long": (40, 1000.0), "one row": (1, -1000.0), "as long": (40, 0.0)}
    frames = [pd.DataFrame({"id": key, "a": np.full(rows, x), "b": 0.0}) for key, (rows, x) in ends.items()]
    paths = walk[0].sample(pd.concat(frames, ignore_index=True), 2, 5, id="id")
    assert sorted(paths[:3, 0, 0].round(-2)) == [-1000, 0, 1000]
    np.testing.assert_allclose(paths[3:], paths[:2], atol=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 0}, "paths=0"),
        ({"horizon": 1.5}, "horizon=1.5"),
        ({"seed": -1}, "seed=-1"),
        ({"test_size": 3000}, "no past"),
        ({"paths": 10**6, "horizon": 10**6}, "GB"),
    ],
)
def test_impossible_requests_are_refused(walk, options, message):
    with pytest.raises(UserError, match=message):
        walk[0].sample(walk[1], **options)


def test_errors_that_come_step_by_step_give_the_compiled_rollout():
    data = SeriesData("ou", paths=4, length=400)
    model, noise = zoo.fit("esn", data, units=32), torch.from_numpy(np.random.default_rng(0).normal(size=(4, 9, 1)))
    inputs = model.schema.features(data.table).view(4, 400, 1)
    stepwise = model.rollout(inputs, 9, noise=lambda step, now, forecast: 0.1 * noise[:, step])
    np.testing.assert_allclose(stepwise, model.rollout(inputs, 9, noise=0.1 * noise), atol=1e-4)


def test_a_wrong_model_scores_far_above_the_floor():
    data = SeriesData("heavy_tails", paths=100, length=80)
    right, wrong = (score_paths(zoo.fit(name, data), data).metrics for name in ("linear", "persistence"))
    assert right["test/w2_floor"] == wrong["test/w2_floor"]
    assert right["test/w2"] < 1.3 * right["test/w2_floor"] < wrong["test/w2"] / 2


def test_train_scores_paths_and_sample_continues_from_the_test_range(tmp_path, capsys):
    data, file = ["data=double_well", "data.paths=120", "data.length=600"], tmp_path / "paths.npz"
    assert (
        main(
            [
                "train",
                "model=rcnf",
                "model.units=48",
                "trainer.max_epochs=1",
                "score_rows=999",
                *data,
                f"out={tmp_path}",
            ]
        )
        == 0
    )
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["test/w2"] < min(3 * metrics["test/w2_floor"], metrics["test/w2_no_flow"])
    found, true = (metrics[f"test/rate_up{end}"] + metrics[f"test/rate_down{end}"] for end in ("", "_true"))
    assert found == pytest.approx(true, rel=0.4) and abs(metrics["test/rate_up_no_flow"]) < true / 10
    assert metrics["test/crps_step"] == pytest.approx(0.05 / np.sqrt(np.pi), rel=0.1)  # of a step's normal noise
    assert metrics["test/crps"] > 3 * metrics["test/crps_step"]
    assert "true system (floor)" in capsys.readouterr().err
    assert {"density", "fan", "phase", "dynamics"} <= {path.stem for path in tmp_path.glob("*.png")}

    words = ["sample", f"checkpoint={tmp_path}", *data, f"out={file}"]
    assert main(words) == 0
    stored, truth = np.load(file), load("double_well", paths=120, length=600).table.values.reshape(120, 600, 1)
    assert stored["paths"].shape == (120, 285, 1) and stored["time"][0] == 3.15 and stored["id"][7] == "7"
    np.testing.assert_allclose(stored["paths"][:, 0], truth[:, 314], atol=0.25)
    np.testing.assert_array_equal(
        stored["paths"], zoo.load(tmp_path).sample(load("double_well", paths=120, length=600))
    )
    assert main(words) == 2 and "overwrite=true" in capsys.readouterr().err


def test_sample_continues_a_users_file_from_its_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = np.random.default_rng(0).poisson(2, 100)
    pd.DataFrame({"month": pd.date_range("2000-01", periods=100, freq="MS"), "cases": cases}).to_csv(
        "a.csv", index=False
    )
    zoo.fit("linear", "a.csv").save("model.ckpt")
    assert main(["sample", "checkpoint=model.ckpt", "data=a.csv", "horizon=3"]) == 0
    stored = np.load(next(tmp_path.glob("runs/*/paths.npz")))
    assert stored["paths"].shape == (100, 3, 1) and stored["paths"].min() >= 0
    assert stored["time"][0] == np.datetime64("2008-05-01") and stored["target"].tolist() == ["cases"]
