"""The posterior of what the search found: a t law about each fill, with a model's spreads and correlations."""

import warnings
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from jaxar._auto import reuse
from jaxar._auto.blend import both_ways, continued, field_of
from jaxar._auto.candles import find_candles, keep_order
from jaxar._auto.censored import covariates_of
from jaxar._auto.errors import Field, Tail
from jaxar._auto.fields import calibrated, centre_of, fields_of
from jaxar._auto.kalman import as_prediction, centres_and_scales
from jaxar._auto.record import AutoRecord, cautions, explore
from jaxar._auto.smoother import NU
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

# With fewer errors than this, a series' one-step law takes the tail of its fills.
_LEAST_ERRORS = 50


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

    def lags(self) -> dict[int, tuple[int, ...]]:
        return {series: self.record.blends[series].members[0].candidate.lags for series in self.wanted}

    def only(self, positions: Collection[int]) -> Posterior:
        # The prices of a candle are kept in order together.
        linked = [series for four in find_candles(self.data) if set(four) & set(positions) for series in four]
        return AutoPosterior(self.record, [series for series in self.wanted if series in {*positions, *linked}])

    def point(self, statistic: str, edges: bool, max_gap: Any) -> list[np.ndarray]:
        if not check_statistic(statistic):
            raise ValueError("a fill's law may have no mean, so its statistic is 'median'; use jaxar.fit for a mean")
        return [rows[0] for rows in self.summary((), edges, max_gap)]

    def fill(self, ask: Ask, edges: bool, max_gap: Any) -> list[np.ndarray]:
        record, data, ask = self.record, self.data, _checked(ask, self.record)
        found = [np.tile(data.exact(series), (ask.rows, 1)) for series in range(len(data))]
        gappy = {series: gaps for series in self.wanted if (gaps := np.isnan(data.values[series])).any()}
        centres = {series: centre_of(record, series)[-len(gaps) :] for series, gaps in gappy.items()}
        with small_algebra():
            for series, field, numbers in fields_of(record, gappy if ask.draws or len(ask.levels) else ()):
                tail, bounds = (record.joints.get(series) or record.blends[series]).tail, record.readings[series].bounds
                centres[series] = field.at(_chances(ask, field, numbers), centres[series], tail, bounds)
        for series, gaps in gappy.items():
            np.copyto(found[series], centres.pop(series), where=gaps)
        for series in record.uncensored.keys() & self.wanted:
            fit, (lower, upper) = record.uncensored[series], data.bounds[series].T
            rows = _about_median(lambda ask, fit=fit: fit.posterior.fill(ask, True, None), ask)
            np.copyto(
                found[series],
                np.fmin(np.fmax(rows.clip(*record.readings[series].bounds), lower), upper),
                where=fit.served,
            )
        keep_order(found, data.values, find_candles(data))
        return leave_gaps(data, found, max_gap, edges)

    def ahead(self, horizon: int, uncertain: bool, exog: Any) -> Ahead:
        _checked(Ask(uncertain=uncertain), self.record)
        return _AutoAhead(self, horizon, exog)

    def one_step(self) -> Steps:
        with small_algebra():
            predictors = {series: _Predictor(self.record, series) for series in self.wanted}
        levels = {
            series: np.where(np.isinf(values := self.data.exact(series)), np.nan, values) for series in self.wanted
        }

        def predict(asked: BySeries, _: BySeries) -> dict[int, Prediction]:
            with small_algebra():
                return {series: predictors[series](values) for series, values in asked.items()}

        return Steps(self.data, levels, predict, lambda _, values: values)

    def clock(self) -> tuple[bool, np.ndarray]:
        return True, self.record.basis.starts if self.record.basis else np.zeros(len(self.data), int)

    def carried(self, data: Data, picked: np.ndarray, starts: np.ndarray, refit: bool) -> AutoRecord:
        record = self.record
        for series, source in enumerate(picked.tolist()):
            seasons = record.readings[source].seasons if source in record.readings else ()
            if data.container.one(series).index is None and any(isinstance(season.period, str) for season in seasons):
                raise ValueError("these models' seasons follow the calendar, so the new rows need dates too")
        if not refit:
            return calibrated(reuse.carried(record, data, picked, starts))
        wishes = [reuse.wishes_of(record, source, data.values[series]) for series, source in enumerate(picked.tolist())]
        together = bool(record.groups) and len(data) > 1 and reuse.on_same_rows(data, range(len(data)))
        return explore(data, wishes, together, record.seed, None, True)


def _checked(ask: Ask, record: AutoRecord) -> Ask:
    if ask.uncertain:
        raise ValueError("a fill's intervals are set by its errors on hidden values, and take no parameter_uncertainty")
    return ask._replace(seed=record.seed if ask.seed is None else ask.seed)


def _chances(ask: Ask, field: Field, numbers: list[int]) -> np.ndarray:
    """The rows of probabilities to turn into values. `numbers` give this field a random stream of its own."""
    if not ask.draws:
        return np.array([0.5, *ask.levels])[:, None]
    return special.ndtr(field.normal(ask.draws, np.random.default_rng([ask.seed or 0, *numbers])))


def _about_median(answer: Callable[[Ask], list[np.ndarray]], ask: Ask) -> np.ndarray:
    """The rows that a censored series' own fit gives, with the median for their centre."""
    return answer(ask)[0] if ask.draws else answer(ask._replace(levels=[0.5, *ask.levels]))[0][1:]


class _Predictor:
    """Each value's law given those before it: the blend's average, with the leading model's spread."""

    def __init__(self, record: AutoRecord, series: int) -> None:
        self.setting, self.blend = record.setting(series), record.blends[series]
        candidate, _, model = self.blend.members[0]
        self.scale = self.setting.scale(candidate.transform)
        levels = self.scale.apply(centre_of(record, series))
        self.local = both_ways(self.setting, candidate).scales(model, np.stack([levels, levels[::-1]]))[0]

    @cached_property
    def tail(self) -> Tail:
        errors = self._errors(self.setting.values)[1]
        return Tail.of(errors[np.isfinite(errors)]) if np.isfinite(errors).sum() >= _LEAST_ERRORS else self.blend.tail

    def _errors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictions, the errors in units of their spreads, and those spreads in the leading model's units."""
        total, spreads = 0, []
        for candidate, share, (phi, gamma, sigma2) in self.blend.members:
            scale, drive = self.setting.scale(candidate.transform), gamma[0] @ self.setting.design
            model = phi[0], candidate.lags, sigma2[0], NU if candidate.heavy else None
            centres, spread = centres_and_scales(*model, scale.apply(values), drive)
            total, spreads = total + share * scale.undo(centres), [*spreads, spread * self.local]
        predicted = np.clip(total, *self.setting.bounds)
        return predicted, (self.scale.apply(values) - self.scale.apply(predicted)) / spreads[0], spreads[0]

    def __call__(self, values: np.ndarray) -> Prediction:
        lead, (nu, width) = self.setting.lead, self.tail
        predicted, errors, spreads = (part[lead:] for part in self._errors(np.r_[self.setting.values[:lead], values]))
        return as_prediction(predicted, errors / width, spreads * width, nu)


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
            values, blend = self._centres[series], self.record.blends[series]
            if ask.draws or len(ask.levels):
                with small_algebra():
                    field = field_of(blend, setting, values)
                    values = field.at(_chances(ask, field, [2, series]), values, blend.tail, setting.bounds)
            found[series][:] = values[..., -self.horizon :]
        for series, ahead in self._censored.items():
            found[series][:] = _about_median(ahead.answer, ask).clip(*self._settings[series].bounds)
        keep_order(found, self.blank.values, find_candles(self.data))
        return found
