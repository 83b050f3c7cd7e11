import numpy as np
import pandas as pd
import pytest

from datamodules.clock import WEEKS_52, Clock

FREQUENCIES = ["250ms", "15min", "h", "6h", "D", "2D", "B", "W-SUN", "2W-WED"]
FREQUENCIES += ["MS", "ME", "BMS", "BME", "2MS", "QS", "QE-DEC", "BQE", "YS", "YE"]


def days(index):
    return index.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("step", FREQUENCIES)
def test_next_times_are_those_of_pandas(step, zone):
    times = pd.date_range("2019-10-30", periods=150, freq=step, tz=zone)
    assert Clock(step).after(times[0], 149).tolist() == times[1:].tolist()
    np.testing.assert_allclose(np.diff(Clock(step).position(times, times[0])), 1)


@pytest.mark.parametrize("step", [*FREQUENCIES, WEEKS_52, "MD15", "B-1111110"])
def test_one_step_adds_one_over_the_period(step):
    clock = Clock(step)
    phases = clock.phases(clock.after(pd.Timestamp("2019-12-02"), 300))
    assert phases.shape == (300, len(clock.periods))
    assert ((phases >= 0) & (phases < 1)).all()
    turns = np.diff(phases, axis=0) - 1 / np.array(clock.periods)
    np.testing.assert_allclose(turns, np.rint(turns), atol=1e-9)


@pytest.mark.parametrize(
    ("step", "last", "expected"),
    [
        (WEEKS_52, "2020-12-16", ["2020-12-23", "2021-01-01", "2021-01-08"]),
        ("MD15", "2023-12-16", ["2024-01-15", "2024-02-15", "2024-03-15"]),
        ("MD30", "2023-12-30", ["2024-01-30", "2024-02-29", "2024-03-30"]),
        ("B-1111110", "2024-03-01", ["2024-03-02", "2024-03-04", "2024-03-05"]),
        ("YS", "2261-01-01", ["2262-01-01", "2263-01-01", "2264-01-01"]),
    ],
)
def test_steps_that_pandas_lacks(step, last, expected):
    assert days(Clock(step).after(pd.Timestamp(last), 3)) == expected


def test_numeric_steps_carry_no_rounding_noise():
    assert Clock(0.1).after(0.2, 2).tolist() == [0.3, 0.4]
    assert Clock(1e-12).after(2e-12, 1)[0] == pytest.approx(3e-12, rel=1e-9, abs=0)
    assert Clock().after(np.int64(4), 2).tolist() == [5, 6]
    assert Clock().after(4, 2).dtype == np.int64


@pytest.mark.parametrize(
    ("step", "words", "season"),
    [
        ("30min", "30 minutes", 48),
        ("h", "1 hour", 24),
        ("D", "1 day", 7),
        ("2D", "2 days", 183),
        ("B", "1 business day", 5),
        ("W-MON", "1 week", 52),
        ("ME", "1 month", 12),
        ("3MS", "1 quarter", 4),
        ("10YS", "10 years", None),
        (0.05, "0.05", None),
        (None, "one row", None),
    ],
)
def test_words_and_season(step, words, season):
    assert (str(Clock(step)), Clock(step).season) == (words, season)


ALIKE = [
    [WEEKS_52, "W-SUN", "W-WED", "7D"],
    ["MS", "ME", "MD15", "BME"],
    ["QS", "QE-DEC", "3MS"],
    ["D", "24h"],
    ["B", "B-1111001"],
    ["h", "60min"],
    [0.1, 0.100001],
    [1],
]


def test_clocks_agree_when_only_their_anchor_differs():
    clocks = [(group, Clock(step)) for group, steps in enumerate(ALIKE) for step in steps]
    for group, clock in clocks:
        assert clock.agrees(Clock())
        for other_group, other in clocks:
            assert clock.agrees(other) == (group == other_group)
            assert group != other_group or len(clock.periods) == len(other.periods)


@pytest.mark.parametrize("step", [*ALIKE[0], *ALIKE[1], *ALIKE[2], "D", "B"])
def test_the_yearly_phase_is_the_time_of_year(step):
    clock = Clock(step)
    times = clock.after(pd.Timestamp("1950-01-01"), round(100 * clock.periods[-1]))
    apart = clock.phases(times)[:, -1] - (times.day_of_year.to_numpy() - 1) / 365.25
    assert abs(apart - np.rint(apart)).max() < max(1 / clock.periods[-1], 0.008) + 0.002


def test_the_daily_phase_follows_the_local_clock():
    times = pd.date_range("2024-03-30", periods=72, freq="h", tz="Europe/Berlin")
    np.testing.assert_allclose(Clock("h").phases(times)[:, 0], times.hour / 24, atol=1e-9)
