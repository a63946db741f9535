"""The result of a forecast."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxar._models.checks import tails
from jaxar._results.ahead import Ahead


class Forecast:
    """The law of the next values of each series, on the user's scale. Made by `forecast`."""

    def __init__(self, outlook: Ahead, draw: Callable[..., Any]) -> None:
        self.horizon, self._outlook, self._container = outlook.horizon, outlook, outlook.container
        self._draw = draw

    @property
    def point(self) -> Any:
        """The mean, or the median where nu <= 1 leaves no mean. After a log transform, exp of that of the log."""
        return self._container.wrap(self._outlook.point)

    def quantile(self, level: float | Sequence[float]) -> Any:
        """One quantile, or several along a new first axis."""
        found = self._outlook.quantiles(np.ravel(level).tolist())
        if not np.ndim(level):
            return self._container.wrap([rows[0] for rows in found])
        several = self._container.wrap_draws(found, "quantile")
        return several.assign_coords(quantile=np.ravel(level)) if self._container.cube else several

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper limits of a central interval."""
        found = self._outlook.quantiles(tails(level))
        lower, upper = (self._container.wrap([rows[side] for rows in found]) for side in (0, 1))
        return lower, upper

    def paths(self, draws: int, *, seed: int | None = None) -> Any:
        """Independent futures: along a new first axis of an array, and otherwise as a list."""
        return self._container.wrap_draws(self._outlook.paths(draws, seed))

    def to_frame(self, level: float = 0.95) -> Any:
        """The forecast and its interval, with a row for each series and time."""
        return self._container.table(self._outlook.frame(level))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.point, dtype)

    def __repr__(self) -> str:
        return f"<jaxar.Forecast: {self.horizon} steps of {len(self._outlook.data):,} series>"

    def __str__(self) -> str:
        return str(self.to_frame())

    def plot(self, *, ax: Any = None, history: int | None = None) -> Any:
        """A matplotlib Figure of the fan, after the last `history` values."""
        return self._draw(ax=ax, history=max(100, 4 * self.horizon) if history is None else history)


def outlook_of(forecast: Forecast) -> Ahead:
    return forecast._outlook
