"""The regression of a batch: its covariates, trend and seasons, as plain data."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Integer

from jaxar._data import seasons
from jaxar._data.holidays import HOLIDAY_NAMES, Holidays, holiday_columns
from jaxar._models.terms import Wave, powers, spelled

Design = Float[np.ndarray, "rows terms"]


@dataclass(frozen=True)
class Terms:
    covariates: tuple[str, ...]
    """The names of the columns of `exog`."""
    exog: list[Design]
    """Each series' covariates, with a row for each of its values. Series may share one array."""
    trend: int
    waves: tuple[Wave, ...]
    free: Bool[np.ndarray, "series terms"]
    """Which terms each series uses: False for a wave that it does without."""
    starts: Integer[np.ndarray, " series"] | None = None
    """The position that each series' first row counts as, where the parameters come from other data."""
    holidays: Holidays | None = None
    """The calendar that the last covariates are made from."""
    _last: list = field(default_factory=lambda: [None], init=False, repr=False, compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        trend = ("trend" if degree == 1 else f"trend^{degree}" for degree in range(1, self.trend + 1))
        return *self.covariates, *trend, *(wave.name for wave in self.waves)

    @property
    def given(self) -> tuple[str, ...]:
        """The covariates that the user gives."""
        return self.covariates if self.holidays is None else self.covariates[: self.covariates.index(HOLIDAY_NAMES[0])]

    def with_holidays(self, exog: list[Design], indexes: list[pd.Index | None]) -> list[Design]:
        """Each series' covariates, from the given ones and the labels of its rows."""
        if self.holidays is None:
            return exog
        distinct, made = {(id(rows), id(index)): (rows, index) for rows, index in zip(exog, indexes, strict=True)}, {}
        for key, (rows, index) in distinct.items():
            days = holiday_columns(self.holidays, index) if len(rows) else np.empty((0, len(HOLIDAY_NAMES)))
            made[key] = np.hstack([rows, days])[:, : len(self.covariates)]
        return [made[id(rows), id(index)] for rows, index in zip(exog, indexes, strict=True)]

    @property
    def groups(self) -> np.ndarray:
        """The part of a decomposition that each column belongs to."""
        seasonal = (f"season {spelled(wave.period)}" for wave in self.waves)
        return np.array([*["covariates"] * len(self.covariates), *["trend"] * self.trend, *seasonal])

    def one(self, series: int) -> "Terms":
        starts = None if self.starts is None else self.starts[series : series + 1]
        return replace(self, exog=[self.exog[series]], free=self.free[series : series + 1], starts=starts)

    def design(
        self, series: int, exog: Design, positions: np.ndarray, index: pd.Index | None, grid: pd.Index | None
    ) -> Design:
        """The design matrix at `positions`, which `index` labels, of a series whose own labels are `grid`."""
        if not (self.trend or self.waves):
            return exog
        # The series of a table or an array all have the same rows.
        last, positions = self._last[0], positions if self.starts is None else positions + self.starts[series]
        if last is None or last[1] is not index or last[2] is not grid or not np.array_equal(last[0], positions):
            periods = {wave.period for wave in self.waves}
            phases = {period: seasons.cycles(period, positions, index, grid) for period in periods}
            columns = [*powers(positions, self.trend), *(wave.at(phases[wave.period]) for wave in self.waves)]
            last = self._last[0] = positions, index, grid, np.stack(columns, axis=1)
        return np.hstack([exog, last[3]]) * self.free[series]
