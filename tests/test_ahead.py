"""One command from a file to a forecast, and the plots from Python."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, weekly, zoo_command

import zoo
from datamodules import SeriesData, UserError
from zoo.workflows.terminal import readable

PNG = b"\x89PNG"


def line(axis, label):
    (found,) = [one for one in axis.lines if one.get_label() == label]
    return np.asarray(found.get_ydata())


def test_without_a_checkpoint_a_model_is_fitted_on_all_rows_and_tried_on_held_out_ones(cases):
    frame = weekly(133)
    frame.assign(cases=frame.cases[:130]).to_csv(cases, index=False)
    words = ("predict", *CASES, "data.known=rain", "model=linear", "model.lags=3", "horizon=3", "plot=ahead.png")
    done = zoo_command(*words)
    keys = {"target": "cases", "known": "rain", "lags": 3}
    expected = zoo.fit("linear", cases, leads=[1, 2, 3], **keys).predict(cases, 3)
    table = pd.read_csv(io.StringIO(done.out), parse_dates=["time"])
    assert table.time.tolist() == frame.date[130:].tolist() and list(table) == list(expected)
    assert table.forecast.tolist() == pytest.approx(expected.forecast.tolist(), rel=1e-14)
    assert Path("ahead.png").read_bytes().startswith(PNG) and "overwrite=true" in zoo_command(*words).err

    wis = zoo.backtest("linear", cases, 3, refit=0, baselines=["seasonal"], **keys).scores.wis
    sentence = done.err.splitlines()[-1]
    assert f"from {frame.date[104]:%F}" in sentence and "upper bound" in sentence
    assert f"had {1 - wis[0] / wis[1:].min():.0%} less error" in sentence


@pytest.mark.parametrize(("rows", "said"), [(60, "did not beat repeating the last value"), (18, "skill is not known")])
def test_the_sentence_admits_a_loss_and_too_few_rows(cases, rows, said):
    pd.DataFrame({"x": np.random.default_rng(0).normal(size=rows).cumsum()}).to_csv(cases, index=False)
    done = zoo_command("predict", f"data={cases}", "model=seasonal", "model.season=9", "horizon=1")
    assert done.status == 0 and said in done.err


def test_a_terminal_gets_the_digits_that_each_series_needs():
    values = np.array([[1013.2567, 1012.1, 1014.5], [123456.789, 1e5, 2e5]])
    table = pd.DataFrame(values, columns=["forecast", "lower", "upper"]).assign(p_extreme=[0.12345, 1], id=["01", "b"])
    assert [re.split(r" +", row) for row in readable(table).splitlines()[1:]] == [
        ["1013.26", "1012.10", "1014.50", "0.123", "01"],
        ["123457", "100000", "200000", ">0.999", "b"],
    ]


def test_each_result_plots_in_one_call_and_a_notebook_can_show_it(tmp_path):
    frame = weekly(90)[["date", "cases"]]
    model = zoo.fit("persistence", data := SeriesData(frame, threshold="q0.7", tail="lower"))
    table = model.predict(frame, 5, threshold=20)
    figure = zoo.plot(model, frame, horizon=5, threshold=20, path=tmp_path / "ahead.svg")
    fan, chance = figure.axes
    assert line(fan, "observed").tolist() == frame.cases[-60:].tolist() and {*line(fan, "threshold")} == {20}
    assert line(fan, "forecast").tolist() == table.forecast.tolist()
    assert line(chance, "by then").tolist() == table.p_within.tolist()
    assert figure._repr_png_().startswith(PNG) and "<svg" in (tmp_path / "ahead.svg").read_text()
    assert line(zoo.plot(table, frame).axes[0], "observed")[-1] == frame.cases.iloc[-1]

    tested = frame.cases[-18:]
    marked = line(zoo.plot(model.backtest(data)).axes[0], "extreme")
    assert len(marked) and marked.tolist() == tested[tested < frame.cases[:-18].quantile(0.7)].tolist()
    result = zoo.backtest("persistence", frame, 2, refit=0, baselines=[])
    assert line(zoo.plot(result).axes[0], "truth")[-18:].tolist() == tested.tolist()
    assert line(zoo.plot(result, kind="scores").axes[0], "persistence").tolist() == [1, 1]
    with pytest.raises(UserError, match="Valid: forecasts, scores"):
        zoo.plot(result, kind="map")


def test_a_target_that_is_not_measured_is_drawn_without_a_history():
    frame = weekly(90)
    model = zoo.fit("linear", frame, inputs="rain", target="cases", leads=[1, 2])
    fan = zoo.plot(model, frame[["date", "rain"]]).axes[0]
    assert line(fan, "forecast").tolist() == model.predict(frame).forecast.tolist()
    assert "observed" not in [one.get_label() for one in fan.lines]


def test_anomalies_and_transitions_plot_too():
    x = np.random.default_rng(0).normal(size=300)
    assert line(zoo.plot(zoo.detect(x, "persistence")).axes[0], "truth")[-50:].tolist() == x[-50:].tolist()
    result = zoo.transition(x, level=3, horizon=5, method="resampled")
    assert f"probability {result.probability:.2f}" in zoo.plot(result).get_suptitle()
