"""One series of a result whose series lean on each other, which therefore stay behind it."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.data import Data
from jaxar._results.ahead import Ahead
from jaxar._results.ask import Ask
from jaxar._results.outliers import Findings
from jaxar._results.posterior import Marginal, Posterior, Spent
from jaxar._results.steps import Steps


class Excerpt(Posterior):
    def __init__(self, whole: Posterior, position: int) -> None:
        self.whole, self.position = whole.only([position]), position
        self.record, self.data, self.transform = whole.record, whole.data.one(position), whole.transform

    def lags(self) -> dict[int, tuple[int, ...]]:
        return {0: self.whole.lags()[self.position]}

    def spent(self) -> dict[int, Spent]:
        return {0: self.whole.spent()[self.position]}

    def step_quantiles(self, levels: Sequence[float], rows: list[int]) -> list[np.ndarray]:
        return [self.whole.step_quantiles(levels, rows * len(self.whole.data))[self.position]]

    def only(self, positions: Collection[int]) -> Posterior:
        return self

    def fill(self, ask: Ask, edges: bool, max_gap: Any) -> list[np.ndarray]:
        return [self.whole.fill(ask, edges, max_gap)[self.position]]

    def point(self, statistic: str, edges: bool, max_gap: Any) -> list[np.ndarray]:
        return [self.whole.point(statistic, edges, max_gap)[self.position]]

    def causal(self, median: bool) -> list[np.ndarray]:
        return [self.whole.causal(median)[self.position]]

    def limits(self, series: int) -> np.ndarray:
        return self.whole.limits(self.position)

    def summands(self, series: int, rows: np.ndarray) -> np.ndarray | None:
        return self.whole.summands(self.position, rows)

    def ahead(self, horizon: int, uncertain: bool, exog: Any) -> Ahead:
        return _AheadOfOne(self.data, self.whole.ahead(horizon, uncertain, exog), self.position)

    def one_step(self) -> Steps:
        return self.whole.one_step()

    def residuals(self, standardized: bool) -> list[np.ndarray]:
        return [self.whole.residuals(standardized)[self.position]]

    def outliers(self, level: float) -> Findings:
        return Findings(*([found[self.position]] for found in self.whole.outliers(level)))

    def clock(self) -> tuple[bool, np.ndarray | None]:
        timed, starts = self.whole.clock()
        return timed, None if starts is None else starts[[self.position]]

    def carried(self, data: Data, picked: np.ndarray, starts: np.ndarray, refit: bool) -> Any:
        return self.whole.carried(data, picked + self.position, starts, refit)

    def of_carried(self, record: Any) -> Posterior:
        return self.whole.of_carried(record)

    def parts(self, series: int) -> pd.DataFrame:
        return self.whole.parts(self.position)

    def marginal(self, series: int) -> Marginal:
        return self.whole.marginal(self.position)

    def traces(self, series: int) -> dict[str, np.ndarray]:
        return self.whole.traces(self.position)


class _AheadOfOne(Ahead):
    def __init__(self, data: Data, whole: Ahead, position: int) -> None:
        super().__init__(data, whole.horizon, whole.uncertain)
        self._whole, self._position, self.held = whole, position, whole.held

    def answer(self, ask: Ask) -> list[np.ndarray]:
        return [self._whole.answer(ask)[self._position]]
