"""Forecasts, and one-step predictions along new data."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar import Freq
from jaxar._data.data import Data, read_sequel
from jaxar._models.checks import count, tails
from jaxar._models.status import FitWarning
from jaxar._results.filling import run_in
from jaxar._results.gap_laws import GapLaws
from jaxar._runtime.workers import take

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


def _warn_if_explosive(laws: GapLaws, horizon: int) -> None:
    moduli = np.ones(len(laws.data))
    for cohort in laws.assessment.record.usable:
        moduli[cohort.members] = _largest_roots(np.asarray(cohort.model().phi))
    explosive = np.flatnonzero(moduli > min(_HARMLESS_ROOT, 2 ** (1 / horizon)))
    if len(explosive):
        worst = explosive[np.argsort(-moduli[explosive])[:3]]
        named = ", ".join(f"{laws.data.container.describe(int(i))} (a root of modulus {moduli[i]:.5g})" for i in worst)
        more = f" and {len(explosive) - len(worst):,} more" if len(explosive) > len(worst) else ""
        warnings.warn(
            f"The estimate is explosive for {named}{more}, so the forecast grows without bound. For a trend, fit "
            "differences or log-returns with transform, or impose a unit root with random_walk.",
            FitWarning,
            stacklevel=4,
        )


class Outlook:
    """The next values of a fit's series, on the user's scale. Every result has an array for each series."""

    def __init__(self, laws: GapLaws, horizon: int, uncertain: bool) -> None:
        self.laws, self.horizon, self.uncertain = laws, count("horizon", horizon, 1, MAX_HORIZON), uncertain
        self.container, future = laws.data.container.following(self.horizon), np.full(self.horizon, np.nan)
        _warn_if_explosive(laws, self.horizon)
        self._series = {
            member: np.concatenate([_recent(laws.levels(member), order), future])
            for member, order in laws.orders().items()
        }

    def _ahead(self, results: dict[int, np.ndarray], rows: int) -> list[np.ndarray]:
        blank, undo = np.full((rows, self.horizon), np.nan), self.laws.transform.undo
        return [
            undo(results[own][:, -self.horizon :]) if own in results else blank for own in range(len(self.laws.data))
        ]

    @cached_property
    def point(self) -> list[np.ndarray]:
        points = {}
        for number, cohort in enumerate(self.laws.assessment.record.usable):
            members, model = cohort.members.tolist(), take(self.laws.models(number, slice(None)), (slice(None), 0))
            order, has_mean = model.order, np.broadcast_to(model.innovations.has_mean(), len(members))
            ends = slice(-self.horizon - order, -self.horizon)
            unsure = [
                own
                for own, exists in zip(members, has_mean, strict=True)
                if not exists or np.isnan(self._series[own][ends]).any()
            ]
            drawn = self.laws.summarise(
                {own: self._series[own] for own in unsure}, [0.5] * (not has_mean.all()), False, _CHAINS
            )
            # Means obey the recursion exactly, which spares them the noise of drawing the future.
            known = [drawn[own][0, ends] if own in drawn else self._series[own][ends] for own in members]
            path, level = (
                np.pad(np.stack(known), ((0, 0), (0, self.horizon))),
                model.intercept + model.innovations.mean(),
            )
            for step in range(self.horizon):
                path[:, order + step] = level + (model.phi[:, ::-1] * path[:, step : order + step]).sum(1)
            for member, mean, exists in zip(members, path, has_mean, strict=True):
                points[member] = mean[None] if exists else drawn[member][1:]
        return [own[0] for own in self._ahead(points, 1)]

    def quantiles(self, levels: Sequence[float]) -> list[np.ndarray]:
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"a quantile's level must lie between 0 and 1, not {list(levels)}")
        summaries = self.laws.summarise(self._series, levels, self.uncertain, _CHAINS)
        return [own[1:] for own in self._ahead(summaries, 1 + len(levels))]

    def paths(self, draws: int, seed: int | None) -> list[np.ndarray]:
        return self._ahead(self.laws.draw(self._series, draws, self.uncertain, seed), draws)

    def index(self, series: int) -> pd.Index:
        index, first = self.container.one(series).index, len(self.laws.data.values[series])
        return pd.RangeIndex(first, first + self.horizon) if index is None else index

    def frame(self, level: float) -> pd.DataFrame:
        frames = []
        for series, (point, (lower, upper)) in enumerate(zip(self.point, self.quantiles(tails(level)), strict=True)):
            index = self.index(series)
            frames.append(
                pd.DataFrame({"forecast": point, "lower": lower, "upper": upper}, index.rename(index.name or "time"))
            )
        return self.container.stacked(frames)


def _check_new(laws: GapLaws, new: Data) -> None:
    faults = laws.transform.apply(new).faults
    for series in laws.orders():
        if series in faults or np.isinf(new.values[series]).any():
            cause = faults[series][0].message if series in faults else "it holds infinite values"
            raise ValueError(f"cannot predict {new.container.describe(series)}: {cause}")


def predict(laws: GapLaws, values: Any, freq: Freq) -> Any:
    new, steps_between = read_sequel(laws.data, values, freq)
    _check_new(laws, new)
    series = {}
    for member, order in laws.orders().items():
        recent = _recent(laws.levels(member), order)
        between = np.full(steps_between[member], np.nan)
        series[member] = np.concatenate([recent, between, laws.transform.levels(new.values[member])])
    results = laws.one_step(series)
    return new.container.wrap(
        [
            laws.transform.undo(np.asarray(results[member].mean)[len(series[member]) - len(own) :])
            if member in results
            else np.nan * own
            for member, own in enumerate(new.values)
        ]
    )
