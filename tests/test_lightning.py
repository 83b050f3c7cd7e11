"""What a user of Lightning and PyTorch expects of every model to which it applies."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, SMALL, features_of, weekly
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, Timer
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins import MixedPrecision

import zoo
from datamodules import SeriesData, UserError
from zoo.forecasting.backtest import validation_forecasts
from zoo.models.ffnn import FFNN
from zoo.storage.registry import create, model_names
from zoo.training import trainer as training

DESCENT = ("ffnn", "lstm", "rcnf")
COLUMNS = {"lower", "upper", "p_extreme", "p_within"}


@pytest.fixture(autouse=True)
def quietly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with training.quiet():
        yield


@pytest.fixture(scope="module")
def data():
    return SeriesData(weekly(160), target="cases")


def small(name, **settings):
    model = create(name, **SMALL[name] | settings)
    model.measured_steps = 2
    return model


def plain(**options):
    silent = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(accelerator="cpu", **silent | options)


@pytest.mark.parametrize("name", model_names())
def test_a_plain_trainer_fits_validates_tests_predicts_and_keeps_the_best(name, data):
    model, best = small(name, seed=np.int64(1)), ModelCheckpoint(monitor="val/loss", save_top_k=-1)
    trainer = plain(max_epochs=2, min_epochs=2, callbacks=[best])
    trainer.fit(model, data)
    assert trainer.test(model, data, verbose=False) == [{"test/rmse": pytest.approx(model.backtest(data).rmse)}]
    validated = validation_forecasts(model, data).rmse
    assert trainer.validate(model, data, verbose=False)[0]["val/rmse"] == pytest.approx(validated)
    pd.testing.assert_frame_equal(trainer.predict(model, data)[0], model.predict(weekly(160)))
    first, last = (type(model).load_from_checkpoint(path, weights_only=True) for path in sorted(best.best_k_models))
    assert set(first.predict(weekly())) >= COLUMNS
    pd.testing.assert_frame_equal(last.predict(weekly(), 3), model.predict(weekly(), 3))


@pytest.mark.parametrize("name", DESCENT)
def test_a_fit_stopped_by_steps_is_complete_and_goes_on(name, data):
    trainer = plain(max_steps=11)
    trainer.fit(small(name), data)
    path = trainer.checkpoint_callback.best_model_path
    assert set(zoo.load(path).predict(weekly())) >= COLUMNS
    trainer = plain(max_epochs=3)
    trainer.fit(small(name), data, ckpt_path=path)
    assert trainer.global_step > 16


@pytest.mark.parametrize("name", DESCENT)
def test_more_epochs_train_a_finished_fit_further(name, data):
    seen = []

    class Look(Callback):
        def on_train_batch_end(self, trainer, model, *_):
            seen.append((model.network.training, sum(float(p.detach().sum()) for p in model.network.parameters())))

    trainer = plain(max_epochs=1)
    trainer.fit(small(name), data)
    path = trainer.checkpoint_callback.best_model_path
    model = zoo.load(path)
    plain(max_epochs=3, callbacks=[Look()], enable_checkpointing=False).fit(model, data, ckpt_path=path)
    assert len(set(seen)) == 16 and all(training for training, _ in seen)
    assert model.finished and set(model.predict(weekly())) >= COLUMNS


def test_the_least_epochs_outlast_the_patience(data):
    trainer, model = plain(min_epochs=6, enable_checkpointing=False), small("ffnn", patience=1, learning_rate=0.3)
    trainer.fit(model, data)
    assert 6 <= trainer.current_epoch < 12 and model.finished


@pytest.mark.parametrize("name", ["ffnn", "linear"])
def test_under_a_gradient_scaler_the_true_gradient_is_clipped(name, data):
    def fitted(scale):
        precision = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))
        return zoo.fit(small(name), data, trainer=QUICK | {"plugins": [precision]}).backtest(data).forecast

    np.testing.assert_allclose(fitted(1024.0), fitted(8.0), rtol=1e-3)


def test_members_train_as_the_ensemble_is_told_to(data, monkeypatch):
    trainers, train = [], training.train
    monkeypatch.setattr(training, "train", lambda *args, **named: trainers.append(train(*args, **named)))
    model = create("ensemble", members=[{"name": "ffnn", "hidden_size": 4, "patience": 1}], folds=0)
    options = {"precision": "bf16-mixed", "gradient_clip_val": 0.25, "max_time": timedelta(minutes=5)}
    plain(max_epochs=1000, enable_checkpointing=False, **options).fit(model, data)
    (inner,) = trainers
    assert (inner.max_epochs, inner.precision, inner.gradient_clip_val) == (1000, "bf16-mixed", 0.25)
    assert [0 < one.time_remaining() <= 300 for one in inner.callbacks if isinstance(one, Timer)] == [True]


def test_fit_takes_callbacks_and_a_logger_that_gets_the_settings(data, tmp_path):
    best, logger = ModelCheckpoint(tmp_path, monitor="val/loss"), CSVLogger(tmp_path)
    zoo.fit(small("ffnn"), data, trainer=QUICK | {"callbacks": [best]}, logger=logger)
    assert "hidden_size: 8" in (tmp_path / "lightning_logs/version_0/hparams.yaml").read_text()
    assert pd.read_csv(tmp_path / "lightning_logs/version_0/metrics.csv")["val/loss"].min() == best.best_model_score


class Halved(FFNN):
    def hidden(self, features, state):
        return super().hidden(features / 2, state)


def test_a_subclass_comes_back_as_itself_or_not_at_all(data):
    model = zoo.fit(Halved(hidden_size=4), data, trainer=QUICK)
    model.save("model.ckpt")
    assert type(zoo.load("model.ckpt")) is Halved
    pd.testing.assert_frame_equal(zoo.load("model.ckpt").predict(weekly()), model.predict(weekly()))
    with pytest.raises(UserError, match=r"Halved\.load_from_checkpoint"):
        FFNN.load_from_checkpoint("model.ckpt", weights_only=True)
    stored = torch.load("model.ckpt")
    stored["extreme_zoo"]["class"] = ["elsewhere", "Unknown"]
    torch.save(stored, "other.ckpt")
    with pytest.raises(UserError, match="import or define"):
        zoo.load("other.ckpt")


@pytest.mark.parametrize(("name", "transform"), [("ffnn", "log"), ("lstm", "sqrt")])
def test_a_network_exports(name, transform, data):
    model = zoo.fit(small(name, transform=transform), data, trainer=QUICK)
    first, second = (features_of(model, weekly(40, seed))[None] for seed in (1, 2))
    torch.testing.assert_close(torch.export.export(model, (first,)).module()(second), model(second))


def test_an_accelerator_without_float64_gets_its_remedy(data, monkeypatch):
    trainer = plain(max_epochs=1)
    monkeypatch.setattr(trainer.strategy, "_root_device", torch.device("mps"))
    monkeypatch.setattr(trainer.strategy, "setup_environment", lambda: None)
    with pytest.raises(UserError, match='accelerator="cpu"'):
        trainer.fit(small("linear"), data)
