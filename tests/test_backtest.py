"""Rolling backtests, revised data and the hubs' table."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, contents, weekly, zoo_command

import zoo
from datamodules import UserError, load
from zoo.evaluation import rolling
from zoo.models.linear import Linear

WEEK = pd.Timedelta(weeks=1)
MADE = ["forecast", "lower", "upper", "p_extreme", "p_within", "q0.5"]


def places(rows=90):
    """Counts of very different size."""
    parts = [weekly(rows, seed).assign(place=name) for seed, name in enumerate(["01", "02", "US"])]
    return pd.concat([part.assign(cases=part.cases * 10.0**i) for i, part in enumerate(parts)], ignore_index=True)


def snapshots():
    """Each version is dated four days after its last row, which it understates. In one, 02 lags by a week."""
    truth, parts = places(70).drop(columns="rain"), []
    for day in truth.date.unique()[[60, 61, 63, 69]]:
        part = truth[truth.date <= day - WEEK * ((truth.place == "02") & (len(parts) == 1)).astype(int)]
        parts.append(part.assign(cases=part.cases // (1 + (part.date == day)), issue=day + pd.Timedelta(days=4)))
    return parts


class Levelled(Linear):
    """Reads the panel's level, which is relative to each series' mean."""

    reads_others = True


@pytest.mark.parametrize("model", [Linear, Levelled])
def test_no_later_row_of_any_series_changes_a_forecast(model):
    frame, related = places(), weekly(120, seed=9)[["date", "cases"]]
    days = frame.date.unique()
    frame.loc[(frame.place == "01") & (frame.date == days[72]), "cases"] = 1e5  # wild, unless it is followed by more
    frame = frame[(frame.place != "02") | (frame.date >= days[71])]  # a series that the fit has not met
    changed, other = frame.copy(), related.copy()
    later = changed.date > days[72]
    changed.loc[later, "cases"] = np.where(changed.place[later] == "01", 1e5, -changed.cases[later] - 1)
    other.loc[other.date > days[70], "cases"] *= 7
    keys = {"target": "cases", "id": "place", "start": days[70], "end": days[74], "baselines": [], "refit": 0}
    one, two = (
        zoo.backtest(model(lags=2, pooling="pooled"), data, 2, related=more, **keys).forecasts
        for data, more in ((frame, related), (changed, other))
    )
    columns, early = [*MADE, "threshold"], one.origin <= days[72]
    assert early.sum() == 2 * 2 * (2 + 3 + 3)
    np.testing.assert_allclose(one[early][columns], two[early][columns], rtol=1e-9, atol=1e-12)
    assert (one[~early].forecast != two[~early].forecast).mean() > 0.9


def test_later_negative_values_do_not_lift_the_floor_of_earlier_forecasts():
    x = np.r_[np.random.default_rng(0).exponential(size=66), -1, -2, -1, -2]
    table = zoo.backtest("persistence", x, 1, start=60, refit=0, baselines=[], transform="none").forecasts
    assert table["q0.01"][table.origin < 67].min() == 0 and (table["q0.01"][table.origin >= 67] < 0).all()


def test_a_backtest_gives_what_fit_and_predict_gave_on_the_day_and_scores_it():
    frame = weekly(90)
    keys = {"target": "cases", "known": "rain", "lags": 2}
    result = zoo.backtest("linear", frame, 3, start=frame.date[79], step=2, refit=3, baselines=[], **keys)
    table = result.forecasts[result.forecasts.model == "linear"]
    assert table.origin.unique().tolist() == frame.date[79:89:2].tolist()
    model = zoo.fit("linear", frame[:80], leads=[1, 2, 3], **keys)
    ahead = model.predict(frame.assign(cases=frame.cases[:84]), 3, quantiles=[0.5])
    own = table[table.origin == frame.date[83]]
    np.testing.assert_allclose(own[MADE], ahead[MADE], rtol=1e-6, atol=1e-9)
    assert own.time.tolist() == frame.date[84:87].tolist() and own.actual.tolist() == frame.cases[84:87].tolist()
    assert table.threshold.unique().tolist() == pytest.approx([frame.cases[:n].quantile(0.95) for n in (80, 86)])

    # The weighted interval score as Bracher et al. define it, from 11 intervals and the median.
    rows = table[table.scored]
    y, total = rows.actual, (rows.actual - rows["q0.5"]).abs() / 2
    for low in zoo.HUB_LEVELS[:11]:
        lower, upper = rows[f"q{low:g}"], rows[f"q{1 - low:g}"]
        total += low * (upper - lower) + (lower - y).clip(0) + (y - upper).clip(0)
    scores = result.scores.set_index("model")
    assert scores.wis["linear"] == pytest.approx(total.mean() / 11.5)
    assert scores.relative_wis["linear"] == pytest.approx(scores.wis["linear"] / scores.wis["persistence"])
    assert scores.brier["linear"] == pytest.approx(np.mean((rows.p_extreme - (y > rows.threshold)) ** 2))
    flat = result.by_lead.set_index(["model", "lead"]).mae["persistence", 1]
    assert flat == pytest.approx(frame.cases.diff()[80::2].abs().mean())


def test_each_version_is_an_origin_whether_it_is_whole_or_holds_only_its_revisions():
    parts = snapshots()
    whole = pd.concat(parts, ignore_index=True)
    revisions = whole.drop_duplicates(["place", "date", "cases"]).sample(frac=1, random_state=0)
    for frame in (whole, revisions):
        dataset = load(frame, id="place", as_of="issue")
        for number, part in enumerate(parts):
            stood = dataset.versions.at(number)[0].to_frame().astype({"id": str}).sort_values(["id", "time"])
            assert stood.cases.tolist() == part.cases.tolist() and stood.time.tolist() == part.date.tolist()
        assert sorted(dataset.table.values.ravel()) == sorted(parts[-1].cases)

    result = zoo.backtest("persistence", revisions, 2, id="place", as_of="issue", baselines=[], refit=0)
    table = result.forecasts
    assert len(table) == 3 * 3 * 2 and table.scored.all()
    assert (table.as_of - table.origin == pd.Timedelta(days=4)).all()
    assert (table.time == table.origin + table.lead * WEEK).all()
    last = whole.groupby(["issue", "place"]).cases.last()
    np.testing.assert_allclose(table.forecast, last[list(zip(table.as_of, table.id, strict=True))])
    assert table.actual.tolist() == parts[-1].set_index(["place", "date"]).cases[zip(table.id, table.time)].tolist()  # noqa: B905

    with pytest.raises(UserError, match=r"data\.as_of=issue"):
        load(whole, "cases", time="date", id="place")
    with pytest.raises(UserError, match="is on both"):
        load(pd.concat([whole, whole[:1]]), id="place", as_of="issue")


def test_rows_that_a_checkpoint_has_learned_from_count_for_no_model(caplog):
    frame = weekly(100)[["date", "cases"]]
    model = zoo.fit("linear", frame[:90], lags=2)
    result = zoo.backtest(model, frame.rename(columns={"cases": "count"}), 2, baselines=[], refit=0)
    table = result.forecasts
    assert table.scored.tolist() == table.time.between(frame.date[90], frame.date[99]).tolist()
    assert result.scores.forecasts.tolist() == [20, 20] and "has learned from" in caplog.text


def test_the_command_continues_after_a_stop_with_the_same_numbers(cases, monkeypatch):
    places(70).to_csv(cases, index=False)
    words = ["backtest", *CASES, "data.id=place", "model=linear,persistence", "model.lags=2", "model.pooling=pooled"]
    words += ["baselines=[]", "refit=7", "horizon=2", "format=hub", "hub_target=wk inc flu hosp"]
    whole = zoo_command(*words, "out=whole")
    assert whole.status == 0 and "by series" in whole.out
    series, scores = (pd.read_csv(f"whole/{name}.csv") for name in ("scores_by_series", "scores"))
    assert scores.series_relative_wis[0] == pytest.approx(np.mean(series.wis[:3].to_numpy() / series.wis[3:]))
    hub = pd.read_csv("whole/hub-linear.csv", dtype=str)
    assert len(hub) == 14 * 3 * 2 * 23 and {*hub.location} == {"01", "02", "US"} and len(hub.columns) == 8
    assert "already holds" in zoo_command(*words, "out=whole").err

    calls, run = [], rolling.run_refit

    def failing(task):
        calls.append(task.label)
        if len(calls) == 4:
            raise OSError(28, "No space left on device")
        return run(task)

    monkeypatch.setattr(rolling, "run_refit", failing)
    assert zoo_command(*words, "out=broken").status == 1 and not contents("broken")
    assert "differ" in zoo_command("backtest", "resume=broken", "horizon=3").err
    assert zoo_command("backtest", "resume=broken").out == whole.out and len(calls) == 5
    assert contents("broken") == contents("whole") and not Path("broken/unfinished").exists()


def test_the_hub_table_counts_horizons_as_flusight_does(cases):
    frame = pd.concat(snapshots()[:2])
    frame.to_csv(cases, index=False)
    zoo.fit("persistence", cases, id="place", as_of="issue").save("flat.ckpt")
    done = zoo_command("predict", "checkpoint=flat.ckpt", *CASES, "data.as_of=issue", "horizon=4", "format=hub")
    hub = pd.read_csv(io.StringIO(done.out), dtype={"location": str}, parse_dates=["reference_date", "target_end_date"])
    assert " ".join(hub) == "reference_date target horizon target_end_date location output_type output_type_id value"
    assert (hub.reference_date == frame.date.max() + WEEK).all() and (hub.output_type == "quantile").all()
    assert (hub.target_end_date == hub.reference_date + hub.horizon * WEEK).all()
    assert hub.groupby("location").horizon.min().to_dict() == {"01": 0, "02": -1, "US": 0}
    levels = hub.output_type_id.to_numpy().reshape(12, 23)
    assert (levels == [0.01, 0.025, *np.arange(5, 100, 5) / 100, 0.975, 0.99]).all()
    assert (np.diff(hub.value.to_numpy().reshape(12, 23)) >= 0).all()


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("model=lnear", "Did you mean linear"),
        ("model=linear model.units=3", "Unknown key for these models"),
        ("start=soon", "is not a date"),
        ("start=2031-01-01", "There is no origin"),
        ("start=2015-02-01", "At the first origin"),
        ("data.as_of=date data.time=date", "a column of its own"),
    ],
)
def test_a_mistake_is_answered_with_its_remedy_and_leaves_nothing(cases, words, advice):
    done = zoo_command("backtest", *CASES, *words.split())
    assert done.status == 2 and advice in done.err and not Path("runs").exists()
