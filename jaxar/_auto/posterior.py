"""The posterior of what the search found."""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from jaxar._auto import reuse, sequel
from jaxar._auto.candles import find_candles, keep_order
from jaxar._auto.causal import causal_fills
from jaxar._auto.cautions import cautions
from jaxar._auto.censored import covariates_of
from jaxar._auto.chain import CategoryChain
from jaxar._auto.exploration import explore
from jaxar._auto.fields import centre_of, fields_of
from jaxar._auto.kinds import RESHAPED
from jaxar._auto.law import GapLaw, SeriesLaw, rows_of_kind
from jaxar._auto.predictor import Predictor, restored
from jaxar._auto.prospect import Prospect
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
from jaxar._results.posterior import Posterior, Spent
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
                parts = record.tail(series), margins.get(series), field, series in record.joints
                law = GapLaw(record.setting(series), filled, *parts)
                np.copyto(found[series], _rows(record, series, law, ask, stream, mean), where=gappy[series])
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

    def causal(self, median: bool) -> list[np.ndarray]:
        data, found = self.data, [self.data.exact(series).copy() for series in range(len(self.data))]
        with small_algebra():
            fills = causal_fills(self.record, [one for one in self.wanted if np.isnan(found[one]).any()], median)
        for series, fill in fills.items():
            np.copyto(found[series], fill.clip(*self._given_limits(series)), where=np.isnan(found[series]))
        keep_order(found, data.values, find_candles(data))
        return found

    def _given_limits(self, series: int) -> np.ndarray:
        """The limits (2, time) that the user gave: for all rows, by row, and for censored values."""
        (_, _, bounds, by_row), (low, high) = self.record.kinds.get(series, Quantity()), super().limits(series)
        for lower, upper in (ends for ends in (bounds, by_row) if ends is not None):
            low, high = np.maximum(low, lower), np.minimum(high, upper)
        return np.stack([low, high])

    def limits(self, series: int) -> np.ndarray:
        (low, high), kind = self._given_limits(series), self.record.kind(series)
        if kind == "angle":
            high = np.minimum(high, np.nextafter(180 if (self.data.exact(series) < 0).any() else 360, 0))
        elif kind != "cumulative" and series in self.record.readings:
            low, high = np.clip([low, high], *self.record.readings[series].bounds)
        return np.stack([low, high])

    def extended(self, data: Data) -> AutoRecord | None:
        with small_algebra():
            return sequel.extended(self.record, data, self.clock()[1])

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

    def step_quantiles(self, levels: Sequence[float], rows: list[int]) -> list[np.ndarray]:
        record, found = self.record, [np.full((len(levels), count), np.nan) for count in rows]
        for series in self.wanted:
            if record.kind(series) == "category":
                raise ValueError(
                    f"{self.data.container.describe(series)} is a category, which has no one-step quantiles"
                )
            with small_algebra():
                each = Predictor(record, series).quantiles(levels, rows[series])
            found[series] = np.stack([restored(record, series, one)[len(one) - rows[series] :] for one in each])
        return found

    def spent(self) -> dict[int, Spent]:
        leading = {series: () if self.record.basis else lags for series, lags in self.lags().items()}
        return {series: Spent(lags, self.record.blends[series].tail.nu) for series, lags in leading.items()}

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


def _rows(
    record: AutoRecord, series: int, law: SeriesLaw, ask: Ask, stream: list[int], mean: bool = False
) -> np.ndarray:
    """What is asked of a series on the user's scale, at the data's rows and any that follow."""
    length, kind = (
        len(law.setting.values) - law.setting.lead,
        law.kind if isinstance(law, Prospect) else record.kind(series),
    )
    if record.is_chain(series):
        rows = CategoryChain(law.setting).answer(ask, np.random.default_rng(stream))[:, -length:]
    else:
        readings = without_spikes(record.data.exact(series)) if kind in RESHAPED else np.empty(0)
        readings = np.pad(readings, (0, length - len(readings)), constant_values=np.nan)
        rows = rows_of_kind(kind, law, readings, ask, stream, mean)
    _, _, bounds, limits = record.kinds.get(series, Quantity())
    rows = rows.clip(*bounds or (-np.inf, np.inf))
    if limits is not None:
        rows[:, : limits.shape[1]] = rows[:, : limits.shape[1]].clip(*limits)
    return rows


def _about_median(answer: Callable[[Ask], list[np.ndarray]], ask: Ask) -> np.ndarray:
    """The rows that a censored series' own fit gives, with the median for their centre."""
    return answer(ask)[0] if ask.draws else answer(ask._replace(levels=[0.5, *ask.levels]))[0][1:]


class _AutoAhead(Ahead):
    """Each series is forecast from its own past, since nothing is known yet of its neighbours."""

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
    def _prospects(self) -> dict[int, Prospect]:
        return {series: Prospect(self.record, series, setting) for series, setting in self._settings.items()}

    def answer(self, ask: Ask) -> list[np.ndarray]:
        ask, found = _checked(ask, self.record), [np.full((ask.rows, self.horizon), np.nan) for _ in self.data.values]
        with small_algebra():
            for series, prospect in self._prospects.items():
                found[series][:] = _rows(self.record, series, prospect, ask, [ask.seed or 0, 2, series])[
                    :, -self.horizon :
                ]
        for series, ahead in self._censored.items():
            found[series][:] = _about_median(ahead.answer, ask).clip(*self._settings[series].bounds)
        keep_order(found, self.blank.values, find_candles(self.data))
        return found
