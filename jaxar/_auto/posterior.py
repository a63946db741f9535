"""The posterior of what the search found."""

import warnings
from collections.abc import Callable, Collection
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from jaxar._auto import reuse
from jaxar._auto.blend import continued, field_of
from jaxar._auto.candles import find_candles, keep_order
from jaxar._auto.cautions import cautions
from jaxar._auto.censored import covariates_of
from jaxar._auto.chain import CategoryChain
from jaxar._auto.exploration import explore
from jaxar._auto.fields import centre_of, fields_of
from jaxar._auto.kinds import RESHAPED
from jaxar._auto.law import GapLaw, rows_of_kind
from jaxar._auto.predictor import Predictor, restored
from jaxar._auto.record import AutoRecord, Quantity
from jaxar._auto.rehearsal import rehearse
from jaxar._auto.spikes import without_spikes
from jaxar._data.data import Data
from jaxar._data.gaps import leave_gaps
from jaxar._engines.packed.particles import Prediction
from jaxar._models.status import FitWarning
from jaxar._results.ahead import Ahead, warn_if_explosive
from jaxar._results.ask import Ask, BySeries, check_statistic
from jaxar._results.explosion import largest_roots
from jaxar._results.posterior import Posterior
from jaxar._results.steps import Steps
from jaxar._runtime.blas import small_algebra

# The mean of a censored value is that of these quantiles, since a t law of logarithms has none.
_CENTILES = tuple(np.arange(0.01, 1, 0.02))


class AutoPosterior(Posterior):
    record: AutoRecord

    def __init__(self, record: AutoRecord, wanted: Collection[int] | None = None) -> None:
        super().__init__(record)
        self.wanted = list(record.blends if wanted is None else wanted)

    @staticmethod
    def announce(record: AutoRecord, stacklevel: int = 3) -> AutoRecord:  # pyright: ignore[reportIncompatibleVariableOverride]
        if lines := list(cautions(record)):
            warnings.warn("\n".join(lines), FitWarning, stacklevel=stacklevel)
        return record

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.data.notes, *cautions(self.record)]))

    def lags(self) -> dict[int, tuple[int, ...]]:
        return {series: self.record.blends[series].members[0].candidate.lags for series in self.wanted}

    def only(self, positions: Collection[int]) -> Posterior:
        # The prices of a candle are kept in order together.
        linked = [series for four in find_candles(self.data) if set(four) & set(positions) for series in four]
        return AutoPosterior(self.record, [series for series in self.wanted if series in {*positions, *linked}])

    def point(self, statistic: str, edges: bool, max_gap: Any) -> list[np.ndarray]:
        return [rows[0] for rows in self.fill(Ask(), edges, max_gap, mean=not check_statistic(statistic))]

    def summands(self, series: int, rows: np.ndarray) -> np.ndarray | None:
        if (kind := self.record.kind(series)) == "angle" or self.record.is_chain(series):
            return None
        if kind != "cumulative":
            return rows
        # After a reset, the total has counted up from 0.
        steps = np.diff(rows, prepend=rows[..., :1])
        return np.where(steps < 0, np.where(rows < -steps, rows.clip(0), 0), steps)

    def fill(self, ask: Ask, edges: bool, max_gap: Any, mean: bool = False) -> list[np.ndarray]:
        record, data, ask = self.record, self.data, _checked(ask, self.record)
        found = [np.tile(data.exact(series), (ask.rows, 1)) for series in range(len(data))]
        gappy = {series: gaps for series in self.wanted if (gaps := np.isnan(data.values[series])).any()}
        margins = {series: mix.margins for series, mix in record.mixes.items() if mix.margins}
        modelled = {series for series in gappy if _needs_field(record, series, ask, mean, series in margins)}
        others = ((series, None, [0, series]) for series in gappy.keys() - modelled)
        with small_algebra():
            for series, field, numbers in chain(others, fields_of(record, sorted(modelled))):
                filled, stream = centre_of(record, series)[-len(gappy[series]) :], [ask.seed or 0, *numbers, series]
                parts = record.tail(series), margins.get(series), field, stream, series in record.joints
                law = GapLaw(record.setting(series), filled, *parts)
                np.copyto(found[series], _rows(record, series, law, ask, mean), where=gappy[series])
        for series in record.uncensored.keys() & self.wanted:
            fit, (lower, upper) = record.uncensored[series], data.bounds[series].T
            answer = partial(fit.posterior.fill, edges=True, max_gap=None)
            rows = _about_median(answer, Ask(_CENTILES) if mean else ask).clip(*record.readings[series].bounds)
            np.copyto(
                found[series],
                np.fmin(np.fmax(rows[1:].mean(0) if mean else rows, lower), upper),
                where=fit.served,
            )
        keep_order(found, data.values, find_candles(data))
        return leave_gaps(data, found, max_gap, edges)

    def ahead(self, horizon: int, uncertain: bool, exog: Any) -> Ahead:
        _checked(Ask(uncertain=uncertain), self.record)
        return _AutoAhead(self, horizon, exog)

    def one_step(self) -> Steps:
        with small_algebra():
            predictors = {series: Predictor(self.record, series) for series in self.wanted}
        seen = (
            self.data.exact(series) if series in self.data.bounds else self.record.values(series)
            for series in self.wanted
        )
        levels = {
            series: np.where(np.isinf(values), np.nan, values) for series, values in zip(self.wanted, seen, strict=True)
        }

        def predict(asked: BySeries, _: BySeries) -> dict[int, Prediction]:
            with small_algebra():
                return {series: predictors[series](values) for series, values in asked.items()}

        return Steps(self.data, levels, predict, partial(restored, self.record))

    def clock(self) -> tuple[bool, np.ndarray]:
        return True, self.record.basis.starts if self.record.basis else np.zeros(len(self.data), int)

    def carried(self, data: Data, picked: np.ndarray, starts: np.ndarray, refit: bool) -> AutoRecord:
        record = self.record
        for series, source in enumerate(picked.tolist()):
            seasons = record.readings[source].seasons if source in record.readings else ()
            if data.container.one(series).index is None and any(isinstance(season.period, str) for season in seasons):
                raise ValueError("these models' seasons follow the calendar, so the new rows need dates too")
        if not refit:
            return rehearse(reuse.carried(record, data, picked, starts), True)
        wishes = [reuse.wishes_of(record, source, data, series) for series, source in enumerate(picked.tolist())]
        together = record.joint and len(data) > 1
        return explore(data, wishes, together, record.seed, None, True)


def _checked(ask: Ask, record: AutoRecord) -> Ask:
    if ask.uncertain:
        raise ValueError("a fill's intervals are set by its errors on hidden values, and take no parameter_uncertainty")
    return ask._replace(seed=record.seed if ask.seed is None else ask.seed)


def _needs_field(record: AutoRecord, series: int, ask: Ask, mean: bool, margins: bool) -> bool:
    """Whether what is asked of a series takes its leading model's law of the gaps."""
    running = record.kind(series) == "cumulative"
    drawn = ask.draws or (running and len(ask.levels))
    return not record.is_chain(series) and bool(drawn or (not margins and (mean or running or len(ask.levels))))


def _rows(record: AutoRecord, series: int, law: GapLaw, ask: Ask, mean: bool = False) -> np.ndarray:
    """What is asked of a series on the user's scale, at the data's rows and any that follow."""
    length, kind = len(law.setting.values) - law.setting.lead, record.kind(series)
    if record.is_chain(series):
        rows = CategoryChain(law.setting).answer(ask, np.random.default_rng(law.stream))[:, -length:]
    else:
        readings = without_spikes(record.data.exact(series)) if kind in RESHAPED else np.empty(0)
        readings = np.pad(readings, (0, length - len(readings)), constant_values=np.nan)
        rows = rows_of_kind(kind, law, readings, ask, mean)
    _, _, bounds, limits = record.kinds.get(series, Quantity())
    rows = rows.clip(*bounds or (-np.inf, np.inf))
    if limits is not None:
        rows[:, : limits.shape[1]] = rows[:, : limits.shape[1]].clip(*limits)
    return rows


def _about_median(answer: Callable[[Ask], list[np.ndarray]], ask: Ask) -> np.ndarray:
    """The rows that a censored series' own fit gives, with the median for their centre."""
    return answer(ask)[0] if ask.draws else answer(ask._replace(levels=[0.5, *ask.levels]))[0][1:]


class _AutoAhead(Ahead):
    """Each series is forecast by its own blend, since nothing is known yet of its neighbours."""

    def __init__(self, posterior: AutoPosterior, horizon: int, exog: Any) -> None:
        super().__init__(posterior.data, horizon, False)
        self.record, later = posterior.record, posterior.covariates(self.blank, exog)
        self._settings, self._censored, moduli = {}, {}, np.ones(len(self.data))
        for series in posterior.wanted:
            if self.data.terms and not np.isfinite(later[series]).all():
                name = self.data.terms.covariates[np.isfinite(later[series]).all(0).argmin()]
                raise ValueError(f"cannot forecast {self.container.describe(series)}: the covariate {name!r} has gaps")
            self._settings[series], (learned, source) = (
                self.record.setting(series, later[series]),
                self.record.source(series),
            )
            if (fit := self.record.uncensored.get(series)) and fit.ends_open:
                self._censored[series] = fit.posterior.ahead(
                    horizon, False, covariates_of(fit, learned.data, source, later[series])
                )
            candidate, _, model = self.record.blends[series].members[0]
            moduli[series] = largest_roots(np.bincount(candidate.lags, model.phi[0])[None, 1:])[0]
        self.held = sum(len(setting.values) for setting in self._settings.values())
        warn_if_explosive(self.container, moduli, self.horizon, "Trust only its first steps.")

    @cached_property
    def _centres(self) -> dict[int, np.ndarray]:
        record, settings = self.record, self._settings.items()
        with small_algebra():
            return {
                series: continued(record.blends[series], setting, centre_of(record, series))
                for series, setting in settings
            }

    def answer(self, ask: Ask) -> list[np.ndarray]:
        ask, found = _checked(ask, self.record), [np.full((ask.rows, self.horizon), np.nan) for _ in self.data.values]
        for series, setting in self._settings.items():
            values, blend, rows = self._centres[series], self.record.blends[series], len(setting.values) - setting.lead
            with small_algebra():
                needed = _needs_field(self.record, series, ask, False, False)
                field = field_of(blend, setting, values).last(rows) if needed else None
                law = GapLaw(setting, values[-rows:], blend.tail, None, field, [ask.seed or 0, 2, series, series])
                found[series][:] = _rows(self.record, series, law, ask)[:, -self.horizon :]
        for series, ahead in self._censored.items():
            found[series][:] = _about_median(ahead.answer, ask).clip(*self._settings[series].bounds)
        keep_order(found, self.blank.values, find_candles(self.data))
        return found
