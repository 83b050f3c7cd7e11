import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import zoo
from datamodules.errors import UserError
from zoo.anomalies import relearning, series
from zoo.anomalies.thresholds import BLOCK, FILLED, Maxima, add, limits
from zoo.cli import main


def noise(rows, seed=0):
    return np.random.default_rng(seed).standard_normal(rows)


def office(rows, seed=0):
    step = np.arange(rows) % 288
    values = 20 + 60 * ((step >= 108) & (step < 204)) + noise(rows, seed)
    return pd.Series(values, pd.date_range("2024-01-01", periods=rows, freq="5min"), name="load")


def detect(data, **settings):
    return zoo.detect(data, "linear", **settings)


def maxima_of(values):
    sample = Maxima.empty()
    for value in values:
        add(*sample, value)
    return sample.values[: sample.counts[FILLED]], sample.counts[BLOCK]


@given(st.integers(1, 3000))
def test_a_sample_holds_the_maxima_of_its_blocks(rows):
    values = noise(rows).astype(np.float32)
    maxima, block = maxima_of(values.astype(float))
    np.testing.assert_array_equal(maxima, values[: rows // block * block].reshape(-1, block).max(1))


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.t(3), stats.lognorm(1), stats.expon()], ids=lambda law: law.dist.name
)
def test_a_threshold_is_passed_about_as_rarely_as_asked(law):
    samples = (maxima_of(law.rvs(3000, random_state=seed)) for seed in range(8))
    chances = [law.sf(limits(*sample, window=1, every=10_000).threshold) for sample in samples]
    assert 1e-5 < np.mean(chances) < 3e-4


@pytest.mark.parametrize(
    "draw",
    [lambda rng: rng.standard_t(3, 10_000), lambda rng: rng.poisson(0.05, 10_000)],
    ids=["student", "counts"],
)
def test_the_budget_holds_on_noise(draw):
    assert len(detect(draw(np.random.default_rng(0)), budget=2000).anomalies) <= stats.poisson(5).ppf(0.9)


def test_a_spike_that_recurs_becomes_normal():
    values = noise(4000)
    values[500::200] += 20
    starts = detect(values).anomalies["start"].tolist()
    assert starts[0] == 500 and len(starts) <= 5


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        ("level", lambda x: x + 5),
        ("stuck", lambda x: 0 * x + 0.3),
        ("variance", lambda x: x / 20),
        ("shape", lambda x: 2.0 * (-1) ** np.arange(len(x)) + x / 3),
    ],
)
def test_a_fault_is_one_event_with_its_kind_and_column_until_it_ends(kind, fault):
    frame = pd.DataFrame({"a": noise(1200), "b": noise(1200, 2)})
    frame.loc[800:1049, "b"] = fault(frame["b"][800:1050])
    found = detect(frame[:1000])
    assert found.anomalies[["kind", "column", "open", "end"]].to_numpy().tolist() == [[kind, "b", True, 999]]
    found.update(frame[1000:])
    (event,) = found.anomalies.itertuples()
    assert 800 <= event.start < 835 and 1049 <= event.end < 1100 and not event.open


def test_a_day_that_fails_to_start_and_a_small_spike_stand_out_from_the_daily_steps():
    load = office(2300)
    load.iloc[1500] += 12
    load.iloc[2016 + 108 : 2016 + 204] -= 60
    events = detect(load).anomalies
    assert events["kind"].tolist() == ["spike", "season"]
    assert events["start"].tolist() == load.index[[1500, 2016 + 108]].tolist()


def test_the_score_keeps_its_ranking_and_a_glitch_hides_nothing():
    lowest = []
    for size in (10, 1e3, 1e12, 1e18):
        values = noise(500)
        values[[100, 450]] = 1e9, size
        lowest.append(detect(values).scores.set_index("time")["normality"][450])
    assert 0.01 > lowest[0] > lowest[1] > lowest[2] > lowest[3] > 0


def test_an_open_fault_hides_no_other_and_is_normal_once_accepted():
    values = noise(2000) + 10 * (np.arange(2000) >= 600)
    values[800] += 40
    found = detect(values[:1200])
    assert found.anomalies[["start", "kind", "open"]].to_numpy().tolist() == [
        [600, "level", True],
        [800, "spike", False],
    ]
    assert found.accept() == 1 and found.accept() == 0
    assert not found.update(values[1200:])["alarm"].any() and not found.anomalies["open"].any()
    assert found.update(0.0).alarm


def test_the_model_goes_on_learning():
    x = np.full(700, 0.3)
    for t in range(1, 700):
        x[t] = 3.9 * x[t - 1] * (1 - x[t - 1])
    once, again = (zoo.detect(x, units=40, normal=50, relearn=on).scores["error"][-200:].mean() for on in (False, True))
    assert again < once / 2


@pytest.mark.parametrize(
    "settings", [{}, {"window": 100, "refit": 50}, {"score": "thesis"}], ids=["default", "window", "thesis"]
)
def test_blocks_with_gaps_and_a_saved_state_give_the_batch_result(settings, tmp_path):
    load = office(1000).tz_localize("Europe/Berlin")
    load.iloc[650:720] += 30
    load = load.drop(load.index[[*range(4211, 503), *range(800, 830)]])
    whole, live = (zoo.detect(load[:rows], normal=300, units=20, **settings) for rows in (None, 400))
    for start in range(400, len(load), 211):
        live.save(tmp_path / "state")
        live = zoo.load(tmp_path / "state")
        assert live.update(load[start : start + 211])["time"].tolist() == load.index[start : start + 211].tolist()
    assert len(whole.anomalies)
    pd.testing.assert_frame_equal(live.scores, whole.scores, atol=1e-5)
    pd.testing.assert_frame_equal(live.anomalies, whole.anomalies, atol=1e-5)


def test_a_points_time_is_honoured(caplog):
    load = office(420)
    found, frame = detect(load[:400]), load.to_frame()
    assert found.update(frame.iloc[405]).time == load.index[405]
    assert found.update({"timestamp": str(load.index[407]), "load": 80}).time == load.index[407]
    assert found.update(80.0, time=load.index[409]).time == load.index[409]
    assert np.isnan(found.update(frame.iloc[300]).normality) and "not later than" in caplog.text
    assert found.update([80, None, 80])["time"].tolist() == load.index[410:413].tolist()
    with pytest.raises(UserError, match="cannot follow"):
        found.update(80.0, time=7)


def test_many_series_go_on_in_one_frame_and_a_new_one_may_join(caplog):
    time = office(420).index
    frames = {
        name: pd.DataFrame({"load": noise(420, seed), "other": noise(420, seed + 5)}, time)
        for seed, name in enumerate("abc")
    }
    frame = pd.concat(frames, names=["id", "time"]).reset_index()
    early = frame["time"] < frame["time"][400]
    found = detect(frame[early & (frame["id"] != "c")])
    verdicts = found.update(frame[frame["time"] == frame["time"][400]][:2].assign(load=[0, 50], other=np.nan))
    assert verdicts[["id", "alarm"]].to_numpy().tolist() == [["a", False], ["b", True]]
    assert found.update(frame[frame["id"] == "c"])["normality"].count() == 320 and "'c' is new" in caplog.text


def test_repeated_and_jittered_times_are_taken_with_a_warning(caplog):
    load = office(900)
    load.iloc[700] += 100
    load.index += pd.to_timedelta(np.random.default_rng(0).integers(-100, 100, 900), "s")
    events = detect(pd.concat([load, load[500:503]]).sort_index()).anomalies
    assert load.index[700] in events["start"].tolist()
    assert "the time repeats in 3 rows" in caplog.text and "times are uneven" in caplog.text
    with pytest.raises(UserError, match=r"data\.id=site"):
        detect(pd.concat([office(100).reset_index().assign(site=name) for name in "ab"]))


def test_the_state_stops_growing(monkeypatch, tmp_path):
    monkeypatch.setattr(series, "SCORES", 500)
    monkeypatch.setattr(relearning, "KEPT", 1000)
    found, sizes = detect(noise(400)), []
    for seed in (1, 2):
        found.update(noise(2000, seed))
        found.save(tmp_path / "state")
        with zipfile.ZipFile(tmp_path / "state") as file:
            sizes.append(sum(one.file_size for one in file.filelist))
    assert len(found.scores) == 900 and sizes[1] < 1.02 * sizes[0]


def test_a_damaged_or_newer_detector_is_refused(tmp_path):
    detect(noise(200)).save(path := tmp_path / "detector.zip")
    with zipfile.ZipFile(path) as file, zipfile.ZipFile(tmp_path / "newer", "w") as newer:
        newer.writestr("detector.json", json.dumps(json.loads(file.read("detector.json")) | {"format": 2}))
    with pytest.raises(UserError, match="format 2, from a newer release"):
        zoo.load(tmp_path / "newer")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(UserError, match="damaged"):
        zoo.load(path)


@pytest.mark.parametrize("timed", [True, False])
def test_a_scheduled_job_scores_the_new_rows_and_tells_of_an_alarm(timed, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("zoo.workflows.detect.series_figures", lambda *_: {})
    load = pd.Series(noise(900) + 9 * (np.arange(900) >= 550), office(900).index.rename("time"), name="load")
    path, out = tmp_path / "load.csv", tmp_path / "run"

    def job(rows, *words):
        load[:rows].to_csv(path, index=timed)
        try:
            status = main(["detect", *words])
        except SystemExit as stop:
            status = stop.code
        metrics = json.loads((out / "metrics.json").read_text())
        return status, *(metrics[f"detect/{key}"] for key in ("rows", "new_events", "open"))

    assert job(500, f"data={path}", "model=linear", "normal=300", "alarm_status=3", f"out={out}") == (0, 200, 0, 0)
    assert job(501, f"resume={out}") == (0, 1, 0, 0)
    assert job(600, f"resume={out}") == (3, 99, 1, 1)
    assert "no new row" not in capsys.readouterr().err
    assert job(600, f"resume={out}") == (0, 0, 0, 1) and "no new row" in capsys.readouterr().err
    assert job(800, f"resume={out}", f"data={path}") == (3, 200, 0, 1)
    assert job(900, f"resume={out}", "budget=100")[0] == 2 and "budget differs" in capsys.readouterr().err
    assert job(900, f"resume={out}", "accept=true") == (0, 100, 0, 0)
    assert pd.read_csv(out / "anomalies.csv")[["kind", "column"]].to_numpy().tolist() == [["level", "load"]]
    assert len(zoo.load(out).scores) == 600
