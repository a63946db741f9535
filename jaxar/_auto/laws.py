"""Fills, intervals, draws and forecasts from what the search found. Every result has an array for each series."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxar._auto.blend import continued, field_of
from jaxar._auto.candles import find_candles, keep_order
from jaxar._auto.censored import covariates_of
from jaxar._auto.errors import Field
from jaxar._auto.network import VectorTrial
from jaxar._auto.record import AutoRecord
from jaxar._auto.smoother import straight
from jaxar._data.data import Data
from jaxar._results.explosion import largest_roots
from jaxar._results.filling import leave_gaps, sample, summary
from jaxar._results.forecast import Ahead, Outlook, later_exog, warn_if_explosive
from jaxar._results.gap_laws import check_draws
from jaxar._runtime.blas import small_algebra


class Chances(NamedTuple):
    """What to give of a law: these quantiles, or else this many draws."""

    levels: Sequence[float]
    draws: int = 0
    seed: int = 0

    def of(self, field: Field, numbers: list[int]) -> np.ndarray:
        """The rows of probabilities to turn into values. The numbers tell the field from others."""
        if not self.draws:
            return np.array(self.levels)[:, None]
        return special.ndtr(field.normal(self.draws, np.random.default_rng([self.seed, *numbers])))


_MEDIAN = Chances([0.5])


def at_levels(levels: Sequence[float]) -> Chances:
    return Chances(levels)


def at_random(record: AutoRecord, draws: int, seed: int | None, values: int) -> Chances:
    draws, seed = check_draws(draws, seed, values)
    return Chances((), draws, record.seed if seed is None else seed)


def _serve_censored(record: AutoRecord, series: int, chances: Chances, found: np.ndarray) -> None:
    fit, (levels, draws, seed) = record.uncensored[series], chances
    rows = sample(fit.laws, draws, True, False, seed)[0] if draws else summary(fit.laws, levels, True)[0][1:]
    lower, upper = record.data.bounds[series].T
    rows = np.fmin(np.fmax(rows.clip(*record.readings[series].bounds), lower), upper)
    np.copyto(found, rows, where=fit.served)


def _centre(record: AutoRecord, series: int, joint: bool = True) -> np.ndarray:
    """The series as its models see it, with the fill in its gaps and in place of its spikes."""
    values = record.setting(series).values
    if found := (joint and record.joints.get(series)) or record.blends.get(series):
        values[np.isnan(values)] = found.fill
    return values


def _group_fields(record: AutoRecord, number: int) -> dict[int, Field]:
    group = record.groups[number]
    network = record.network(group.series)
    filled = straight(np.stack([_centre(record, series) for series in group.series])).T
    return dict(
        zip(
            group.series, network.fields(group.transform, VectorTrial(group.model, filled), network.values), strict=True
        )
    )


def fills(
    record: AutoRecord,
    edges: bool,
    max_gap: Any,
    chances: Chances | None = None,
    rows: int = 1,
    wanted: Sequence[int] = (),
) -> list[np.ndarray]:
    """Copies of each series, with its fill or else `rows` of quantiles in its gaps."""
    data, found, fields = (
        record.data,
        [np.tile(record.data.exact(own), (rows, 1)) for own in range(len(record.data))],
        {},
    )
    # The series of one group follow each other, so that only one group's factor is held.
    for series in sorted(
        wanted or record.blends, key=lambda own: record.joints[own].group if own in record.joints else -1
    ):
        if not (gaps := np.isnan(data.values[series])).any():
            continue
        values, joint, blend = _centre(record, series), record.joints.get(series), record.blends[series]
        if chances:
            with small_algebra():
                if joint and joint.group not in fields:
                    fields = {joint.group: _group_fields(record, joint.group)}
                field = fields[joint.group][series] if joint else field_of(blend, record.setting(series), values)
                at = chances.of(field, [1, joint.group] if joint else [0, series])
                values = field.at(at, values, (joint or blend).tail, record.readings[series].bounds)
        np.copyto(found[series], values, where=gaps)
    for series in record.uncensored.keys() & (wanted or record.blends):
        _serve_censored(record, series, chances or _MEDIAN, found[series])
    keep_order(found, data.values, find_candles(data))
    return leave_gaps(data, found, max_gap, edges)


class AutoAhead(Ahead):
    """Each series by its own blend, since nothing is known yet of its neighbours."""

    def __init__(self, record: AutoRecord, horizon: int, exog: Any, wanted: Sequence[int] = ()) -> None:
        super().__init__(record.data, horizon)
        self.record, ahead = record, Data([np.empty(self.horizon)] * len(record.data), self.container)
        later = later_exog(record.data.terms, ahead, exog)
        for series in (own for own in record.blends if not np.isfinite(later[own]).all()):
            assert record.data.terms
            name = record.data.terms.covariates[np.isfinite(later[series]).all(0).argmin()]
            raise ValueError(f"cannot forecast {self.container.describe(series)}: the covariate {name!r} has gaps")
        self._settings = {series: record.setting(series, later[series]) for series in wanted or record.blends}
        self._outlooks = {
            series: Outlook(fit.laws, horizon, False, covariates_of(fit, record.data, series, later[series]))
            for series, fit in record.uncensored.items()
            if fit.ends_open and series in self._settings
        }
        moduli = np.ones(len(record.data))
        for series in self._settings:
            candidate, _, model = record.blends[series].members[0]
            moduli[series] = largest_roots(np.bincount(candidate.lags, model.phi[0])[None, 1:])[0]
        warn_if_explosive(self.container, moduli, self.horizon, "Trust only its first steps.")

    @cached_property
    def _centres(self) -> dict[int, np.ndarray]:
        with small_algebra():
            return {
                series: continued(self.record.blends[series], setting, _centre(self.record, series))
                for series, setting in self._settings.items()
            }

    def _ahead(self, chances: Chances | None, rows: int) -> list[np.ndarray]:
        found = [np.full((rows, self.horizon), np.nan) for _ in self.data.values]
        for series, setting in self._settings.items():
            values, blend = self._centres[series], self.record.blends[series]
            if chances:
                with small_algebra():
                    field = field_of(blend, setting, values)
                    values = field.at(chances.of(field, [2, series]), values, blend.tail, setting.bounds)
            found[series][:] = values[..., -self.horizon :]
        for series, outlook in self._outlooks.items():
            levels, draws, seed = chances or _MEDIAN
            (values,) = outlook.paths(draws, seed) if draws else outlook.quantiles(levels)
            found[series][:] = values.clip(*self._settings[series].bounds)
        keep_order(found, [np.full(self.horizon, np.nan)] * len(found), find_candles(self.data))
        return found

    def _point(self) -> list[np.ndarray]:
        return [own[0] for own in self._ahead(None, 1)]

    def _quantiles(self, levels: Sequence[float]) -> list[np.ndarray]:
        return self._ahead(at_levels(levels), len(levels))

    def paths(self, draws: int, seed: int | None) -> list[np.ndarray]:
        values = sum(len(own.values) for own in self._settings.values())
        return self._ahead(at_random(self.record, draws, seed, values), draws)
