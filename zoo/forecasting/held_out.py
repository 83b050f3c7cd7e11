"""Measuring a model's errors on rows that its held-out weights were not fitted to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from datamodules.errors import UserError
from datamodules.module import SeriesData
from datamodules.splits import TEST, TRAIN, VAL, cycle_of
from zoo.forecasting.backtest import track_to, validation_data
from zoo.forecasting.calibrated import Calibrated
from zoo.forecasting.future import Future
from zoo.forecasting.running import spread_spans
from zoo.forecasting.view import View
from zoo.uncertainty.calibration import Calibration, shock_quantiles
from zoo.uncertainty.copula import Copula
from zoo.uncertainty.distribution import are_whole
from zoo.uncertainty.errors import ErrorModel, Volatility, beyond_chance, error_sizes, lasting_size
from zoo.uncertainty.levels import Bins, dependence_of

ENOUGH_ROWS = 15_000
"""A shorter validation range is made up to so many by the last training rows."""
ORIGINS, ORIGIN_VALUES = 2500, 2**18
OWN_ROWS = 100
OVERFITTED = 2.0
"""Training errors that are smaller than the held-out ones by this factor say nothing of them."""
STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)


class Errors(NamedTuple):
    """Encoded forecasts of one step and target, their errors, which are of the training range, and the recent size."""

    forecast: np.ndarray
    error: np.ndarray
    trained: np.ndarray
    recent: np.ndarray

    def usable(self) -> "Errors":
        known = np.isfinite(self.error)
        return Errors(*(part[known] for part in self))

    def optimism(self) -> float:
        """The factor by which the held-out errors exceed the training errors at the same level, beyond chance."""
        forecast, error, trained, _ = self.usable()
        if trained.all() or not trained.any():
            return 1.0
        bins = Bins.of(forecast, error)
        sizes = np.abs(error) / bins.at_rows(error_sizes(bins, error)) + 1e-9
        chance = 2.5 * sizes.std() / sizes.mean() * np.sqrt(max(1, dependence_of(error) / 2) / np.sum(~trained))
        return float(
            np.exp(beyond_chance(np.log(sizes[~trained].mean() / sizes[trained].mean()), min(chance + 1e-9, 0.5)))
        )

    def expected_optimism(self, freedom: float, rows: int) -> float:
        """That of so many parameters fitted to so many rows, as in Akaike's final prediction error.

        Errors that overlap are worth fewer rows, though not as few for the quicker regressors. Few held-out errors
        would show it only by luck.
        """
        return min(OVERFITTED, 1 + 0.7 * freedom * dependence_of(self.usable().error) / rows)

    def honest(self, optimism: float) -> "Errors":
        """With the training errors widened by `optimism`, or left out."""
        factor = np.nan if optimism > OVERFITTED and np.isfinite(self.error[~self.trained]).sum() >= 4 else optimism
        return self._replace(error=np.where(self.trained, factor, 1) * self.error)

    def fit(self) -> ErrorModel:
        forecast, error, _, recent = self.usable()
        return ErrorModel.fit(forecast, error, recent)


def calibrate(model: Calibrated, data: SeriesData) -> Calibration:
    """A quiet or short validation range says little of outbreaks and tails, so the training range helps out."""
    data, schema, encode = (
        _evidence(validation_data(model, data).before_test()),
        model.schema,
        model.target_scaler.encode_array,
    )
    rows, fitted = _measured_rows(model, data), int(np.sum(data.part == TRAIN))
    with model.held_out():
        track = track_to(model, data, rows, model.memory)
    measured, trained = np.isin(track.rows, rows), data.part[track.rows] == TRAIN
    actual = np.where(measured[:, None], encode(track.actual), np.nan)
    forecasts = [encode(track.due(index, lead)) for index, lead in enumerate(schema.leads)]
    loss = float(np.nanmean(np.square([(actual - forecast)[~trained] for forecast in forecasts])))
    if not np.isfinite(loss):
        raise UserError("The fit gives no finite forecast of the validation range. Look for wild values in the data.")

    lasting = np.ones(data.actual.shape)
    if apart := schema.panel is not None and schema.fed is not None:
        lasting[track.rows] = _lasting(forecasts[0], encode(track.actual) - forecasts[0], track.first)

    errors: dict[int, list[ErrorModel]] = {lead: [] for lead in schema.leads}
    volatility, shocks, optimisms, recents = [], [], [], np.ones((len(data.table), len(schema.target)))
    for k, name in enumerate(schema.target):
        for lead, forecast in zip(schema.leads, forecasts, strict=True):
            error = (actual[:, k] - forecast[:, k]) / lasting[(track.rows - lead).clip(0), k]
            raw = Errors(forecast[:, k], error, trained, np.ones(len(trained)))
            optimism = raw.optimism()
            if lead == schema.leads[0]:
                own = raw.honest(optimism)
                bins = Bins.of(*own.usable()[:2])
                scaled = own.error / np.interp(own.forecast, bins.levels, error_sizes(bins, own.usable().error))
                volatility.append(Volatility.fit(np.abs(scaled), track.first, lead))
                shocks.append(scaled[np.isfinite(scaled)])
                optimisms.append(optimism)
                if name in schema.inputs:
                    recents[track.rows, k] = volatility[k].follow(np.abs(scaled), track.first)[0]
            own = raw.honest(max(optimism, optimisms[k], raw.expected_optimism(model.freedom, fitted)))
            errors[lead].append(own._replace(recent=recents[(track.rows - lead).clip(0), k]).fit())

    nonlinear = model.is_nonlinear(loss)
    horizon = _horizon(model, data, rows, nonlinear)
    if horizon > 1:
        copula, rolled = _measure_steps(model, data, rows, horizon, recents, lasting, optimisms)
        errors = rolled | errors
    else:
        copula = Copula.fit((actual - forecasts[0])[:, None])
    volatility = [replace(one, own=apart) for one in volatility]
    steps, whole = sorted(errors), are_whole(data.truths[data.own])
    models = [errors[step] for step in steps]
    return Calibration(steps, models, volatility, copula, shock_quantiles(shocks), whole, nonlinear, loss)


def _evidence(data: View) -> View:
    """Related series err in their own way, so they only stand in for a validation range that has not seen a season."""
    own = data.rows(np.array(data.own))
    validated = own.table.counts(own.part == VAL)
    return own if validated.max() >= cycle_of(data.table) and validated.sum() >= OWN_ROWS else data


def _lasting(forecast: np.ndarray, error: np.ndarray, first: np.ndarray) -> np.ndarray:
    """At each row, how its series' errors compare with those of all series at the same levels.

    It is never below the series' last figure, or the first errors after a still stretch would seem enormous.
    """

    def of(errors: np.ndarray, usual: np.ndarray) -> np.ndarray:
        sizes = lasting_size(np.abs(errors), usual, first, float(np.nanmean(usual)))
        return np.maximum(sizes, sizes[np.roll(first, -1)][first.cumsum() - 1])

    sizes = []
    for levels, errors in zip(forecast.T, error.T, strict=True):
        known = np.isfinite(errors)
        # First whatever the level: a wild series fills the outer levels, which would be blamed for its errors.
        rough = errors / of(errors, np.full(len(errors), np.abs(errors[known]).mean() + 1e-15))
        bins = Bins.of(levels[known], rough[known])
        sizes.append(of(errors, np.interp(levels, bins.levels, error_sizes(bins, rough[known]))))
    return np.stack(sizes, axis=1)


def _measured_rows(model: Calibrated, data: SeriesData) -> np.ndarray:
    """The rows whose forecasts are judged."""
    table, rows = data.table, np.flatnonzero(data.part == VAL)
    if len(rows) >= ENOUGH_ROWS:
        return rows
    trained = np.flatnonzero(data.part == TRAIN)
    warm = trained - table.bounds[table.segment_of(trained)] >= _warmup(model, data) + model.schema.leads[-1]
    return np.union1d(rows, trained[warm][len(rows) - ENOUGH_ROWS :])


def _warmup(model: Calibrated, data: SeriesData) -> int:
    return min(model.warmup, int(data.table.lengths.max()) // 6)


def _horizon(model: Calibrated, data: View, rows: np.ndarray, nonlinear: bool) -> int:
    """The steps whose errors are measured. Nonlinear dynamics spread errors in ways that only their own paths show."""
    if (nonlinear and not model.schema.known) or not model.schema.rolls:
        return model.schema.leads[-1]
    longest = int(data.table.lengths.max()) - _warmup(model, data)
    return max(model.schema.reported[-1], min(model.measured_steps, longest // 2, len(rows) // 8))


def _measure_steps(
    model: Calibrated,
    data: SeriesData,
    rows: np.ndarray,
    horizon: int,
    recents: np.ndarray,
    lasting: np.ndarray,
    optimisms: list[float],
) -> tuple[Copula, dict[int, list[ErrorModel]]]:
    """Forecast whole futures from many origins: how their steps' errors are joined, and those of the rolled steps."""
    table, schema, encode = data.measured, model.schema, model.target_scaler.encode_array
    ends = table.bounds[table.segment_of(rows) + 1]
    if not np.any(ends - rows >= 2 * horizon):  # many short validation ranges: start earlier
        rows = np.flatnonzero(data.part < TEST)
    starts = table.bounds[table.segment_of(rows)]
    origins = rows[rows - starts >= max(1, min(_warmup(model, data), (rows - starts).max() // 2))] - 1
    most = max(64, min(ORIGINS, ORIGIN_VALUES // (horizon * len(schema.target))))
    if len(table.lengths) > most // 16:  # fewer series, rather than few origins in each, keep the reading short
        origins = (
            origins[table.segment_of(origins) % (len(table.lengths) * 16 // most) == 0]
            if len(origins) > most
            else origins
        )
    origins = origins[:: -(-len(origins) // most)]
    with model.held_out():
        spans = spread_spans(table.bounds, origins, model.memory)
        future = Future(model, schema.features(table), table.bounds, data.actual, spans, horizon)
        forecast = encode(future.forecast)
    ahead = origins[:, None] + np.arange(1, horizon + 1)
    inside = ahead < table.bounds[table.segment_of(origins) + 1, None]
    ahead = ahead.clip(max=len(table) - 1)
    error = np.where(inside[..., None], encode(data.actual[ahead]) - forecast, np.nan) / lasting[origins, None]

    # Past the step at which rollouts start to be lost, or truths run out, the errors that are left would flatter.
    sound = (np.isnan(forecast[..., 0]).mean(0) <= 0.01) & (np.isfinite(error).sum(0).min(1) >= 8)
    horizon = max(schema.reported[-1], int(np.argmin(np.r_[sound, False])))
    beside = [lead + side for lead in schema.leads for side in (-1, 1) if lead > 1]
    rolled: dict[int, list[ErrorModel]] = {}
    for step in sorted({*STEPS, *beside, *schema.reported, horizon}):
        if step <= horizon and future.rolled[step - 1] and np.isfinite(error[:, step - 1]).sum(0).min() >= 4:
            trained = data.part[ahead[:, step - 1]] == TRAIN
            own = [
                Errors(forecast[:, step - 1, k], error[:, step - 1, k], trained, recents[origins, k])
                for k in range(len(optimisms))
            ]
            rolled[step] = [one.honest(first).fit() for one, first in zip(own, optimisms, strict=True)]
    return Copula.fit(error[:, :horizon]), rolled
