"""Forecasts, and one-step predictions along new data."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxar._data.calendar import Freq
from jaxar._data.data import Data
from jaxar._data.reading import read_sequel
from jaxar._engines.common import sums
from jaxar._engines.protocol import Load
from jaxar._models.ar import AR, every_lag, is_layered, is_subset, longest
from jaxar._models.checks import tails
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._results.ahead import Ahead, later_exog, warn_if_explosive
from jaxar._results.ask import Ask
from jaxar._results.explosion import largest_roots
from jaxar._results.scalar.filling import check_covariates
from jaxar._results.scalar.gap_laws import GapLaws
from jaxar._runtime.workers import Batch, Workers, spread, take

_CHAINS, _NUMBERS_PER_STEP = 256, 2048
# The point and the default interval, which are mostly wanted together.
_USUAL_LEVELS = (0.5, *tails(0.95))
# Where no p values in a row are observed, the past is cut after this many observations per lag.
_MEMORY = 50
# With skipped lags, a volatility or noise, each chain runs over the whole of that past. With the first, it is also cut
# after this many of the longest lag.
_WIDE_CHAINS, _SPANS = 64, 3


def _recent(laws: GapLaws, series: int, lags: tuple[int, ...]) -> np.ndarray:
    """As much of the end of a series' levels as its future depends on."""
    return recent_of(laws, series, laws.levels(series), laws.all_limits.get(series), lags)


def recent_of(
    laws: GapLaws, series: int, levels: np.ndarray, limits: np.ndarray | None, lags: tuple[int, ...]
) -> np.ndarray:
    """These levels of a series from their last p exact values in a row, or as far back as a hidden layer remembers."""
    span, remembered = max(lags, default=1), laws.memories.get(series)
    if not remembered and limits is None and len(levels) >= span and not np.isnan(levels[-span:]).any():
        return levels[-span:]
    limits = np.zeros((1, 2)) if limits is None else limits
    observed, exact = (np.flatnonzero(~np.isnan(levels) & kept.all(1)) for kept in (np.isfinite(limits), limits == 0))
    ends = exact[span - 1 :]
    unbroken = exact[: len(ends)][ends - exact[: len(ends)] == span - 1]
    memory = min(_MEMORY * span, _SPANS * span + 200) if is_subset(lags) else _MEMORY * span
    start = max(observed[-min(memory, len(observed))], unbroken[-1] if len(unbroken) else 0)
    start = min(start, observed[-min(remembered, len(observed))]) if remembered else start
    return laws.opened(levels[start:], lags)


def _later(laws: GapLaws, new: Data, exog: Any, between: Sequence[int]) -> dict[int, np.ndarray]:
    """Each fitted series' design, if any, for the `between` rows that `new` skips and then for the rows of `new`."""
    terms, designs = laws.data.terms, {}
    rows = later_exog(terms, new, exog)
    if terms is None:
        return {}
    for series in laws.lags():
        past, skipped, length = laws.data.container.one(series), between[series], len(laws.data.dense(series))
        index = new.container.one(series).index
        if past.index is not None and (skipped or index is None):
            index = past.following(skipped + len(rows[series])).index
        columns = np.pad(rows[series], ((skipped, 0), (0, 0)), constant_values=np.nan)
        designs[series] = terms.design(series, columns, length + np.arange(len(columns)), index, past.index)
    return designs


def _continued(model: AR, last: np.ndarray, level: Any, steps: int) -> np.ndarray:
    """The recursion of each of a batch of models, from its last values and with `level` for its innovations."""
    path, lags = np.pad(last, ((0, 0), (0, steps))), np.array(model.lags, int)
    for time in range(last.shape[1], path.shape[1]):
        path[:, time] = level + (model.phi * path[:, time - lags]).sum(1)
    return path[:, last.shape[1] :]


def _of_sums(_: Any, weights: Any, nu: Any, levels: Any) -> tuple:
    return (sums.quantiles_so_far(weights, nu, levels),)


def _summed_quantiles(weights: np.ndarray, nu: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """`sums.running_quantiles`, on an accelerator if there is one that has float64."""
    if (workers := Workers.of(np.float64)).on_cpu or not len(nu):
        return sums.running_quantiles(weights, nu, levels)
    numbers, keys = _NUMBERS_PER_STEP * weights.shape[1], np.zeros((len(nu), 2), np.uint32)
    arguments = keys, weights, nu, spread(np.array(levels), len(nu))
    return Batch(workers, len(nu), Load(2, numbers, numbers)).apply(_of_sums, (), arguments)[0].swapaxes(0, 1)


class Outlook(Ahead):
    """The forecasts of models of one series."""

    def __init__(self, laws: GapLaws, horizon: int, uncertain: bool, exog: Any = None) -> None:
        super().__init__(laws.data, horizon, uncertain)
        self.laws, lags, future, moduli = laws, laws.lags(), self.blank.values[0], np.ones(len(laws.data))
        for cohort in laws.record.usable:
            moduli[cohort.members] = largest_roots(every_lag(cohort.model()))
        advice = "For a trend, fit differences or log-returns with transform, or impose a unit root with random_walk."
        warn_if_explosive(laws.data.container, moduli, self.horizon, advice)
        self._series = {member: np.concatenate([_recent(laws, member, lags[member]), future]) for member in lags}
        self._limits = {member: np.pad(rows, ((0, self.horizon), (0, 0))) for member, rows in laws.all_limits.items()}
        self._chains = _WIDE_CHAINS if any(map(is_subset, lags.values())) or laws.memories else _CHAINS
        self._usual: dict[int, np.ndarray] = {}
        self._designs, self._offsets = {}, dict.fromkeys(self._series, np.zeros(()))
        for member, later in _later(laws, self.blank, exog, [0] * len(laws.data)).items():
            self._designs[member] = laws.design(member, later)[-len(self._series[member]) :].copy()
            self._offsets[member] = laws.offset(member, later)[-self.horizon :]
        needed = {member: design[-self.horizon :] for member, design in self._designs.items()}
        check_covariates(laws, self.container, needed, "forecast")

    def _ahead(self, results: dict[int, np.ndarray], rows: int) -> list[np.ndarray]:
        found = [np.full((rows, self.horizon), np.nan)] * len(self.data)
        for member, levels in results.items():
            found[member] = self.laws.transform.undo(levels[:, -self.horizon :] + self._offsets[member])
        return found

    @cached_property
    def _cohorts(self) -> list[tuple[np.ndarray, AR, np.ndarray]]:
        """Each usable cohort's members, their models, and their last p levels, with NaN for any that is not exact."""
        found = []
        for number, cohort in enumerate(self.laws.record.usable):
            model = take(self.laws.models(number, slice(None)), (slice(None), 0))
            ends = slice(-self.horizon - longest(model), -self.horizon)
            last = np.stack([self._series[member][ends] for member in cohort.members.tolist()])
            for place in np.flatnonzero(np.isin(cohort.members, list(self._limits))):
                last[place, self._limits[cohort.members[place]][ends].any(1)] = np.nan
            found.append((cohort.members, model, last if model.noise is None else np.nan * last))
        return found

    def _drawn(self, members: Sequence[int], levels: Sequence[float], uncertain: bool) -> dict[int, np.ndarray]:
        """Each member's mean and then its quantiles. The usual quantiles all come from one run of the chains."""

        def run(wanted: Iterable[int], levels: Sequence[float]) -> dict[int, np.ndarray]:
            series = {member: self._series[member] for member in wanted}
            return self.laws.summarise(series, Ask(levels, uncertain), self._designs, self._limits, self._chains)

        if uncertain or not set(levels) <= set(_USUAL_LEVELS):
            return run(members, levels)
        self._usual |= run(set(members) - self._usual.keys(), _USUAL_LEVELS)
        rows = [0, *(1 + _USUAL_LEVELS.index(level) for level in levels)]
        return {member: self._usual[member][rows] for member in members}

    def _point(self) -> list[np.ndarray]:
        points = {}
        for members, model, known in self._cohorts:
            family, unsure, last = model.innovations, np.isnan(known).any(1), known.copy()
            # From known values, a t forecast is symmetric, and its median obeys the recursion as a mean does.
            central = np.broadcast_to(family.has_mean(), len(members)) | (~unsure & isinstance(family, StudentT))
            drawn = self._drawn(members[unsure | ~central].tolist(), [0.5], False)
            for place in np.flatnonzero(unsure):
                last[place] = drawn[members[place]][0, -self.horizon - last.shape[1] : -self.horizon]
            # That spares them the noise of drawing the future.
            paths = _continued(model, last, model.intercept + family.mean(), self.horizon)
            for member, path, exists in zip(members.tolist(), paths, central, strict=True):
                mean = path[None] if model.noise is None else drawn[member][:1]
                points[member] = mean if exists else drawn[member][1:]
        return self._ahead(points, 1)

    def _without_draws(self, levels: Sequence[float]) -> Iterator[tuple[int, np.ndarray]]:
        """The quantiles of each series whose error is normal, or a sum of t innovations that `sums` can reach."""
        for members, model, last in self._cohorts:
            if self.uncertain or is_layered(model) or not isinstance(family := model.innovations, Gaussian | StudentT):
                continue
            known = np.flatnonzero(~np.isnan(last).any(1))
            impulse = np.broadcast_to(np.arange(last.shape[1]) == last.shape[1] - 1, last.shape)
            weights = np.pad(_continued(model, 1.0 * impulse, 0, self.horizon - 1), ((0, 0), (1, 0)), constant_values=1)
            if isinstance(family, StudentT):
                errors = _summed_quantiles(weights[known], np.asarray(family.nu)[known], levels)
            else:
                normal = np.array([NormalDist().inv_cdf(level) for level in levels])
                errors = np.multiply.outer(normal, np.sqrt(np.square(weights[known]).cumsum(1)))
            centres = _continued(model, last, model.intercept, self.horizon)[known]
            found = centres + np.sqrt(family.sigma2)[known, None] * errors
            sound = np.isfinite(found).all((0, 2))
            yield from zip(members[known[sound]].tolist(), found.swapaxes(0, 1)[sound], strict=True)

    def answer(self, ask: Ask) -> list[np.ndarray]:
        if ask.draws:
            return self._ahead(self.laws.draw(self._series, ask, self._designs, self._limits), ask.rows)
        if not len(ask.levels):
            return self._point()
        # Beside quantiles the first row is not used, so where those need no draws it is only a copy.
        found = {member: np.vstack([rows[:1], rows]) for member, rows in self._without_draws(ask.levels)}
        rest = [member for member in self._series if member not in found]
        return self._ahead(found | self._drawn(rest, ask.levels, ask.uncertain), ask.rows)


def predict(laws: GapLaws, values: Any, freq: Freq, exog: Any) -> tuple[Data, list[np.ndarray]]:
    """Data that follows on, and for each series one row: each value's prediction from the recent past."""
    new, between = read_sequel(laws.data, values, freq)
    fitted = laws.transform.apply(new)
    for member in laws.lags():
        if member in fitted.faults or np.isinf(new.values[member]).any():
            cause = fitted.faults[member][0].message if member in fitted.faults else "it holds infinite values"
            raise ValueError(f"cannot predict {new.container.describe(member)}: {cause}")
    series, all_limits, offsets, needed, designs = {}, {}, {}, {}, _later(laws, new, exog, between)
    for member, lags in laws.lags().items():
        levels = fitted.values[member] if member in new.bounds else laws.transform.levels(new.values[member])
        if member in new.bounds or member in laws.all_limits:
            earlier = np.pad(laws.all_limits.get(member, np.empty((0, 2))), ((0, between[member]), (0, 0)))
            all_limits[member] = np.vstack([earlier, fitted.limits(member)])
        if (later := designs.get(member)) is not None:
            offsets[member] = laws.offset(member, later)[-len(levels) :]
            needed[member] = np.where(np.isnan(levels)[:, None], 0, laws.design(member, later)[-len(levels) :])
        skipped = np.full(between[member], np.nan)
        series[member] = np.concatenate([_recent(laws, member, lags), skipped, levels - offsets.get(member, 0.0)])
    check_covariates(laws, new.container, needed, "predict")
    found = [np.nan * rows for rows in new.values]
    for member, prediction in laws.one_step(series, all_limits).items():
        means = np.asarray(prediction.mean)[len(series[member]) - len(found[member]) :]
        found[member] = laws.transform.undo(means + offsets.get(member, 0.0))
    return new, [means[None] for means in found]
