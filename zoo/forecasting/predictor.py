"""What users call on a fitted model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import UserError
from datamodules.loading import Data
from datamodules.module import SeriesData
from zoo.forecasting import backtest, prediction, sampling
from zoo.forecasting.calibrated import Calibrated
from zoo.forecasting.forecasts import Forecasts, Request, Threshold
from zoo.forecasting.history import History, read_history


class Predictor(Calibrated):
    """From the user's data to tables and paths."""

    def predict(
        self,
        data: Data,
        horizon: int | None = None,
        level: float = 0.9,
        *,
        quantiles: Sequence[float] | None = None,
        threshold: Threshold = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Forecast the steps after the end of each series in `data`.

        Args:
            data: A DataFrame, Series or array, a path, or the name of a data set. The future of known inputs is its
                rows after the last target value.
            horizon: The number of steps; by default the longest trained lead.
            level: The share of outcomes that `lower` and `upper` should enclose.
            quantiles: Levels between 0 and 1, each of which adds a column such as `q0.05`.
            threshold: What counts as extreme, instead of the fitted value: one number, or one for each target.
            options: The reader's settings, such as `time` and `id`; `target` or `inputs` name the model's
                columns where the data calls them otherwise; `outliers`, as in `SeriesData`.

        Returns:
            A table with the columns time, target, lead, forecast, lower, upper, p_extreme, id for many series, then
            p_within, the chance of an extreme at any step up to this one, the quantiles, and where each series has a
            threshold of its own, `threshold`.
        """
        history = self.history(data, **options)
        return prediction.predict(self, history, horizon, Request.of(self.schema, level, quantiles, threshold))

    def peak(self, data: Data, horizon: int | None = None, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """How high each series will peak within the horizon, and when; for the lower tail, its trough.

        The arguments are those of `predict`.

        Returns:
            A row for each series and target, with the medians `peak`, `time` and `lead`, and each one's interval as
            `…_lower` and `…_upper`.
        """
        history = self.history(data, **options)
        return prediction.peak(self, history, horizon, Request.of(self.schema, level))

    def sample(
        self, data: Data, horizon: int | None = None, paths: int | None = None, seed: int = 0, **options: Any
    ) -> np.ndarray:
        """Possible futures [path, time, target], drawn from the distribution that `predict` describes.

        They follow the end of each series, or for a stochastic system, start with each trajectory's test range.

        Args:
            data: As for `predict`.
            horizon: The number of steps; by default the test range's, or else 100, or as far as the model reaches.
            paths: Their number in all; path i continues series i modulo the number of series. By default one
                for each of many series, and 100 for a single one.
            seed: The same seed gives the same paths.
            options: As for `predict`; and `test_size`, to start that far before each series' end.
        """
        test_size = options.pop("test_size", None)
        return sampling.sample(self, self.history(data, **options), horizon, paths, seed, test_size).paths

    def backtest(
        self,
        data: SeriesData,
        level: float = 0.9,
        *,
        quantiles: Sequence[float] | None = None,
        threshold: Threshold = None,
    ) -> Forecasts:
        """Forecast every row of the test range at every lead, as if each truth arrived in its time.

        A row that the model has learned from gets no `actual`, and counts in no score.
        """
        self.check_bound()
        return backtest.backtest(self, data, Request.of(self.schema, level, quantiles, threshold))

    def validate(self, data: SeriesData, level: float = 0.9) -> Forecasts:
        """As `backtest`, for the validation range, without what the final refit learned from it."""
        self.check_bound()
        return backtest.validation_forecasts(self, data, Request.of(self.schema, level))

    def read(self, data: Data, **options: Any) -> History:
        """Find the model's inputs in the user's data."""
        self.check_bound()
        return read_history(self, data, self.uses_calendar, **options)

    @property
    def uses_calendar(self) -> bool:
        """Whether forecasts depend on the date."""
        return False

    @property
    def bound(self) -> bool:
        """Whether the model has met data."""
        return hasattr(self, "schema")

    def check_bound(self) -> None:
        if not self.bound:
            raise UserError("The model is not fitted. Use zoo.fit, or Trainer().fit(model, datamodule).")

    def history(self, data: Data, **options: Any) -> History:
        """`read`, with wild values treated as they were in training."""
        self.check_bound()
        return self.read(data, **options | {"outliers": options.get("outliers") or self.schema.outliers})
