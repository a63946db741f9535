"""Forecasts, and one-step predictions along new data."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxar._data.calendar import Freq
from jaxar._data.data import Data, read_sequel
from jaxar._estimators.target import count
from jaxar._fitting.filling import Filler, run_in
from jaxar._fitting.report import FitWarning
from jaxar._fitting.summary import tails
from jaxar._fitting.workers import Workers, take

MAX_HORIZON = 10_000
_CHAINS = 256
# Where no p values in a row are observed, the past is cut after this many observations per lag.
_MEMORY = 50
# Estimates for prices stray a hair above 1. Up to this root, they pass unless they double over the horizon.
_HARMLESS_ROOT = 1.02


def _recent(levels: np.ndarray, order: int) -> np.ndarray:
    """The end of a series from its last p values in a row, which is all that the future depends on."""
    observed = np.flatnonzero(~np.isnan(levels))
    lags = max(order, 1)
    unbroken = observed[: len(observed) - lags + 1][
        observed[lags - 1 :] - observed[: len(observed) - lags + 1] == lags - 1
    ]
    start = max(observed[-min(_MEMORY * lags, len(observed))], unbroken[-1] if len(unbroken) else 0)
    return run_in(levels[start:], order)


def _largest_roots(phi: np.ndarray) -> np.ndarray:
    """The modulus of the largest pole of each row of coefficients, or 1 where it cannot be above that."""
    moduli, order = np.ones(len(phi)), phi.shape[1]
    suspects = np.flatnonzero(np.abs(phi).sum(axis=1) > 1)
    for rows in np.split(suspects, range(1000, len(suspects), 1000)) if len(suspects) else ():
        companions = np.tile(np.eye(order, k=-1), (len(rows), 1, 1))
        companions[:, 0] = phi[rows]
        moduli[rows] = np.abs(np.linalg.eigvals(companions)).max(axis=1)
    return moduli


def _warn_if_explosive(filler: Filler, horizon: int) -> None:
    moduli = np.ones(len(filler.data))
    for part in filler.parts:
        moduli[part.job.members] = _largest_roots(part.parameters[:, 1 : part.job.target.order + 1])
    explosive = np.flatnonzero(moduli > min(_HARMLESS_ROOT, 2 ** (1 / horizon)))
    if len(explosive):
        worst = explosive[np.argsort(-moduli[explosive])[:3]]
        named = ", ".join(f"{filler.data.form.describe(int(i))} (a root of modulus {moduli[i]:.5g})" for i in worst)
        more = f" and {len(explosive) - len(worst):,} more" if len(explosive) > len(worst) else ""
        warnings.warn(
            f"The estimate is explosive for {named}{more}, so the forecast grows without bound. For a trend, fit "
            "differences or log-returns with transform, or impose a unit root with random_walk.",
            FitWarning,
            stacklevel=4,
        )


class Forecast:
    """The law of the next values of each series, on the user's scale. Made by `Fit.forecast`."""

    def __init__(self, filler: Filler, horizon: int, uncertain: bool) -> None:
        self.horizon = count("horizon", horizon, 1, MAX_HORIZON)
        self._filler, self._uncertain, self._form = (filler, uncertain, filler.data.form.following(self.horizon))
        _warn_if_explosive(filler, self.horizon)
        future = np.full(self.horizon, np.nan)
        self._series = {
            member: np.concatenate([_recent(filler.levels(member), order), future])
            for member, order in filler.orders().items()
        }

    def _ahead(self, results: dict[int, np.ndarray], rows: int) -> list[np.ndarray]:
        blank, undo = np.full((rows, self.horizon), np.nan), self._filler.transform.undo
        return [
            undo(results[series][:, -self.horizon :]) if series in results else blank
            for series in range(len(self._filler.data))
        ]

    @cached_property
    def _point(self) -> list[np.ndarray]:
        summaries, points = self._filler.summarise(self._series, [0.5], False, _CHAINS), {}
        for part in self._filler.parts:
            members = part.job.members
            model = take(self._filler.models(part, np.arange(len(members))), (slice(None), 0))
            with Workers.of().settings():
                centre, has_mean = jax.device_get((model.innovations.mean(), model.innovations.has_mean()))
            # Means obey the recursion exactly, which spares them the noise of drawing the future.
            order, ends = model.order, [summaries[member][0, : -self.horizon] for member in members]
            path = np.pad(np.stack([own[len(own) - order :] for own in ends]), ((0, 0), (0, self.horizon)))
            for step in range(self.horizon):
                path[:, order + step] = (
                    model.intercept + centre + (model.phi[:, ::-1] * path[:, step : order + step]).sum(1)
                )
            for member, mean, exists in zip(members, path, np.broadcast_to(has_mean, len(members)), strict=True):
                points[int(member)] = mean[None] if exists else summaries[member][1:]
        return [own[0] for own in self._ahead(points, 1)]

    def _quantiles(self, levels: Sequence[float]) -> list[np.ndarray]:
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"a quantile's level must lie between 0 and 1, not {list(levels)}")
        summaries = self._filler.summarise(self._series, levels, self._uncertain, _CHAINS)
        return [own[1:] for own in self._ahead(summaries, 1 + len(levels))]

    @property
    def point(self) -> Any:
        """The mean, or the median where nu <= 1 leaves no mean. After a log transform, exp of that of the log."""
        return self._form.wrap(self._point)

    def quantile(self, level: float | Sequence[float]) -> Any:
        """One quantile, or several along a new first axis."""
        quantiles = self._quantiles(np.ravel(level).tolist())
        return self._form.wrap_draws(quantiles) if np.ndim(level) else self._form.wrap([own[0] for own in quantiles])

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper limits of a central interval."""
        lower, upper = self.quantile(tails(level))
        return lower, upper

    def paths(self, draws: int, *, seed: int | None = None) -> Any:
        """Independent futures: along a new first axis of an array, and otherwise as a list."""
        return self._form.wrap_draws(self._ahead(self._filler.draw(self._series, draws, self._uncertain, seed), draws))

    def to_frame(self, level: float = 0.95) -> Any:
        """The forecast and its interval, with a row for each series and time."""
        data, limits = self._filler.data, self._quantiles(tails(level))
        frames = []
        for series, (point, (lower, upper)) in enumerate(zip(self._point, limits, strict=True)):
            own, first = self._form.one(series), len(data.values[series])
            index = pd.RangeIndex(first, first + self.horizon) if own.index is None else own.index
            frames.append(
                pd.DataFrame({"forecast": point, "lower": lower, "upper": upper}, index.rename(index.name or "time"))
            )
        return data.form.table(data.form.stacked(frames))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.point, dtype)

    def __repr__(self) -> str:
        return f"<jaxar.Forecast: {self.horizon} steps of {len(self._filler.data):,} series>"

    def __str__(self) -> str:
        return str(self.to_frame())

    def plot(self, *, ax: Any = None, history: int | None = None) -> Any:
        """A matplotlib Figure of the fan, after the last `history` values."""
        from jaxar._plots.fit import plot_forecast

        return plot_forecast(self, ax, history)


def _check_new(filler: Filler, new: Data) -> None:
    faults = filler.transform.apply(new).faults
    for series in filler.orders():
        if series in faults or np.isinf(new.values[series]).any():
            cause = faults[series][0].message if series in faults else "it holds infinite values"
            raise ValueError(f"cannot predict {new.form.describe(series)}: {cause}")


def predict(filler: Filler, values: Any, freq: Freq) -> Any:
    new, steps_between = read_sequel(filler.data, values, freq)
    _check_new(filler, new)
    series = {}
    for member, order in filler.orders().items():
        recent = _recent(filler.levels(member), order)
        between = np.full(steps_between[member], np.nan)
        series[member] = np.concatenate([recent, between, filler.transform.levels(new.values[member])])
    results = filler.one_step(series)
    return new.form.wrap(
        [
            filler.transform.undo(np.asarray(results[member].mean)[len(series[member]) - len(own) :])
            if member in results
            else np.nan * own
            for member, own in enumerate(new.values)
        ]
    )
