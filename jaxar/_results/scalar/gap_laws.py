"""Run the functions of an engine's `posterior` over some of a fit's series, on the scale of the levels."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxar._data.transforms import Transform
from jaxar._engines.choice import engine_for
from jaxar._engines.common.chain import PARTICLES
from jaxar._engines.common.observations import Observations
from jaxar._engines.layered.track import memory
from jaxar._engines.packed.particles import Prediction
from jaxar._engines.packed.posterior import moments_for
from jaxar._engines.protocol import Load
from jaxar._engines.scalar import ScalarEngine
from jaxar._models.ar import AR, is_sampled, layers_of, unflatten
from jaxar._results.ask import Ask, BySeries, check_draws
from jaxar._results.quantiles import Mixture, mean_and_quantiles
from jaxar._results.scalar.assessment import ScalarAssessment
from jaxar._runtime import buckets
from jaxar._runtime.recall import Recall
from jaxar._runtime.workers import Batch, Purpose, progress_bar, spread, take

CHAINS = 32
_MODELS = 128


class _Task(NamedTuple):
    function: str
    """The function's name in the engine's `posterior`."""
    purpose: Purpose
    plan: Callable[[bool, int], tuple[int, int]]
    """How many chains and how many moments of each, from whether it takes draws and from the padded length."""
    finish: Callable[..., Any]
    """One series' result, from its `Observations` and the function's results, stacked over the blocks of chains."""
    models: int = 0
    """How many models to draw about the estimate, if it is not to be taken as known."""
    seed: int | None = None
    levels: tuple[float, ...] | None = None
    """If the result is a mean and quantiles, their levels. An accelerator then finishes it."""
    options: tuple = ()
    """The function's static arguments before those of a `Call`."""


class GapLaws:
    """A fit's models of its *levels*: the values, or their logs or roots, less what the regression explains."""

    def __init__(self, assessment: ScalarAssessment) -> None:
        self.assessment, self.record, self.data = assessment, assessment.record, assessment.record.data
        self.transform, self.recall = Transform.of(self.record.options.transform), Recall()

    @cached_property
    def betas(self) -> np.ndarray:
        return self.record.parameters[:, 1 + self.record.widest.order :][:, : self.record.widest.terms]

    def design(self, series: int, later: np.ndarray | None = None) -> np.ndarray:
        """The regression's columns on the scale of the levels: for the series, and then for any `later` rows."""
        design = self.data.dense_design(series) if self.data.terms else np.empty((len(self.data.dense(series)), 0))
        design = design if later is None else np.vstack([design, later])
        if not self.transform.differenced:
            return design
        # Sums of the steps, outwards from the first level that was observed.
        first = buckets.extent(self.data.dense(series))[0]
        before, after = -np.cumsum(design[first:0:-1], 0)[::-1], np.cumsum(design[first + 1 :], 0)
        return np.vstack([before, 0 * self.betas[series], after])

    def offset(self, series: int, later: np.ndarray | None = None) -> np.ndarray:
        """What the regression explains of the levels."""
        return self.design(series, later) @ self.betas[series]

    def levels(self, series: int) -> np.ndarray:
        """A series' levels less their offset, with a stand-in for each censored value."""
        censored = series in self.data.bounds
        levels = self.record.fitted.dense(series) if censored else self.transform.levels(self.data.dense(series))
        return levels - self.offset(series) if self.data.terms else levels

    @cached_property
    def all_limits(self) -> dict[int, np.ndarray]:
        """For each censored series, how far below and above its level each value may lie, of shape (time, 2)."""
        return {series: self.record.fitted.limits(series) for series in self.record.fitted.bounds}

    def lags(self) -> dict[int, tuple[int, ...]]:
        """The lags of each fitted series' model of its levels."""
        each = ((cohort, self.transform.lags_of_levels(cohort.spec.lags)) for cohort in self.record.usable)
        return {member: lags for cohort, lags in each for member in cohort.members.tolist()}

    def models(self, number: int, places: Any, drawn: int = 0, seed: int | None = None) -> AR:
        """For places in a usable cohort, a stack of models of `levels`: the estimate, or this many draws about it."""
        cohort = self.record.usable[number]
        spec, estimate = cohort.spec, cohort.estimates.parameters[places, None]
        stacked = self.assessment.drawn(number, places, drawn, seed) if drawn else estimate
        edges = np.cumsum([1, spec.order, spec.terms])
        (intercept, phi, beta, family), lags = np.split(stacked, edges, -1), self.transform.lags_of_levels(spec.lags)
        change = (beta - estimate[..., edges[1] : edges[2]])[..., : spec.terms * bool(drawn)]
        phi, beta = self.transform.phi_of_levels(phi, spec.lags), change[0, 0] if change.size else None
        like = AR(0.0, np.zeros(len(lags)), beta=beta, lags=lags, **layers_of(spec.blank())._asdict())
        return unflatten(np.concatenate([intercept, phi, change, family], -1), like)

    def opened(self, levels: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
        """The levels, after a run of unobserved steps if any is missing within the longest lag."""
        if not np.isnan(levels[: max(lags, default=0)]).any():
            return levels
        return np.concatenate([np.full(engine_for(self.record.widest.blank()).run_in(lags), np.nan), levels])

    @cached_property
    def memories(self) -> dict[int, int]:
        """For each series with a volatility or noise, how many of its last observed values its future depends on."""
        cohorts = [
            (cohort, self.models(at, slice(None)))
            for at, cohort in enumerate(self.record.usable)
            if cohort.spec.layered
        ]
        return {
            member: int(memory(take(models, (place, 0))))
            for cohort, models in cohorts
            for place, member in enumerate(cohort.members.tolist())
        }

    def _run(self, task: _Task, series: BySeries, all_limits: BySeries, designs: BySeries) -> dict[int, Any]:
        """Each series' result. Its limits, and for drawn models its design, end at the row that it ends at."""
        results, censored = {}, {}
        for member in all_limits.keys() & series.keys():
            if (limits := _ending(all_limits[member], len(series[member]))).any():
                censored[member] = np.where(np.isnan(series[member])[:, None], 0, limits)
        for (number, cohort), bounded in itertools.product(enumerate(self.record.usable), (False, True)):
            wanted = [member for member in series if (member in censored) == bounded]
            if not len(places := np.flatnonzero(np.isin(cohort.members, wanted))):
                continue
            members, models = cohort.members[places], self.models(number, places, task.models, task.seed)
            levels, keys = [series[member] for member in members], cohort.keys(task.purpose, task.seed)[places]
            stops = np.array([len(values) for values in levels], np.int32)
            with progress_bar(len(places), cohort.options.progress, "filling") as bar:
                limits = [censored[member] for member in members] if bounded else None
                for chosen, engine, seen in buckets.grouped(models, levels, limits, ends=True, costly=True):
                    if models.beta is not None:
                        rows = [_ending(designs[member], len(series[member])) for member in members[chosen]]
                        exog = buckets.stack(rows, seen.values.shape[1], 0.0)
                        seen = seen._replace(exog=np.nan_to_num(exog, posinf=0, neginf=0))
                    arguments = keys[chosen], take(models, chosen), seen, stops[chosen]
                    found = _of_one_shape(task, cohort.options.workers(), engine, arguments, self.recall, bar)
                    results |= dict(zip(members[chosen].tolist(), found, strict=True))
        return results

    def summarise(
        self,
        series: BySeries,
        ask: Ask,
        designs: BySeries,
        all_limits: BySeries,
        chains: int = CHAINS,
        of: str = "moments",
    ) -> dict:
        """For each series, the mean in the first row and then the quantiles, `of` its gaps or of a hidden layer."""

        def plan(sampled: bool, length: int) -> tuple[int, int]:
            used = max(chains, _MODELS) if ask.uncertain else chains if sampled else 1
            return used, max(moments_for(length) * chains // used, 1) if sampled else 1

        def finish(seen: Observations, times: np.ndarray, means: np.ndarray, scales: np.ndarray, *_: Any) -> np.ndarray:
            y, bounds = np.asarray(seen.values), None
            if seen.limits is not None:
                bounds = np.where(np.isnan(y), [[-np.inf], [np.inf]], y + seen.limits.T)[:, times[0][times[0] < len(y)]]
            law = Mixture(_at_gaps(y, times, means), _at_gaps(y, times, scales), bounds)
            return _placed(y, times, [law.mean(), *map(law.quantile, ask.levels)])

        task = _Task(of, Purpose.POSTERIOR, plan, finish, _MODELS * ask.uncertain, levels=tuple(ask.levels))
        return self._run(task, series, all_limits, designs)

    def draw(self, series: BySeries, ask: Ask, designs: BySeries, all_limits: BySeries) -> dict[int, np.ndarray]:
        draws, seed = check_draws(ask.draws, ask.seed, sum(map(len, series.values())))

        def finish(seen: Any, times: np.ndarray, values: np.ndarray) -> np.ndarray:
            return _placed(seen.values, times, _at_gaps(seen.values, times, values)[:draws])

        task = _Task("sample", Purpose.SAMPLE, lambda *_: (draws, 1), finish, draws * ask.uncertain, seed)
        return self._run(task, series, all_limits, designs)

    def responsibilities(self, series: BySeries, all_limits: BySeries) -> dict[int, np.ndarray]:
        def finish(seen: Observations, shares: np.ndarray) -> np.ndarray:
            return shares.mean(0)[:, : len(seen.values)]

        task = _Task("responsibilities", Purpose.POSTERIOR, lambda _, length: (CHAINS, moments_for(length)), finish)
        return self._run(task, series, all_limits, {})

    def one_step(self, series: BySeries, all_limits: BySeries) -> dict[int, Prediction]:
        """What the past predicts at each time of each series."""

        def finish(seen: Observations, *parts: Any) -> Prediction:
            return Prediction(*(part[0, : len(seen.values)] for part in parts))

        return self._run(_Task("one_step", Purpose.PREDICTION, _one_filter, finish), series, all_limits, {})

    def step_quantiles(self, series: BySeries, levels: Sequence[float]) -> dict[int, np.ndarray]:
        """The quantiles (levels, time) of each value given the past, from an engine whose filter gives them."""

        def finish(seen: Observations, found: np.ndarray) -> np.ndarray:
            return found[0, :, : len(seen.values)]

        task = _Task("step_quantiles", Purpose.PREDICTION, _one_filter, finish, options=(tuple(levels),))
        return self._run(task, series, {}, {})


def _one_filter(sampled: bool, _: int) -> tuple[int, int]:
    return 1, PARTICLES if sampled else 1


def _ending(table: np.ndarray, length: int) -> np.ndarray:
    """The last `length` rows of a table, after rows of zeros if it is too short."""
    return np.pad(table[-length:], ((max(length - len(table), 0), 0), (0, 0)))


def _of_one_shape(task: _Task, workers: Any, engine: ScalarEngine, arguments: tuple, recall: Recall, bar: Any) -> list:
    """Each series' finished result. Chains run a block at a time, so that one program serves any number of them."""
    (keys, models, (values, *_, limits), _), layout = arguments, engine.layout
    function, rows = getattr(engine.posterior, task.function), layout.lanes * layout.rows
    chains, moments = task.plan(is_sampled(models) or limits is not None, values.shape[1])
    block = min(engine.most_chains(values.shape[1], models.order), 4 ** -(-(chains - 1).bit_length() // 2))
    width, numbers, work = engine.posterior_load(values.shape, models.order, block, moments)
    load = Load(width, numbers + 4 * chains * moments * rows, work * -(-chains // block))
    batch = Batch(workers, len(keys), load, "posterior" in engine.whole_passes)

    def of_chunk(chunk: tuple, count: int) -> list[Any]:
        (*_, seen, stops), static = chunk, (*task.options, layout, block, moments)
        firsts = range(0, chains, block)
        if task.levels is not None and not workers.on_cpu:
            blocks = [batch.program(function, static)(*chunk, 0 * stops + first) for first in firsts]
            levels = spread(np.array(task.levels), len(stops))
            parts = zip(
                *batch.run(_summary, (), (chunk[0], levels, seen.values, seen.limits, blocks), count),
                seen.values,
                stops,
                strict=False,
            )
            return [_placed(y[:stop], times, _at_gaps(y[:stop], times, rows)) for times, rows, y, stop in parts]
        blocks = batch.blocks(
            lambda first: recall.run(batch, function, static, (*chunk, 0 * stops + first), count), firsts
        )
        stacked = [np.stack(part, 1) for part in zip(*blocks, strict=True)]
        return [task.finish(take(seen, (row, slice(stops[row]))), *take(stacked, row)) for row in range(count)]

    return [result for results in batch.each(of_chunk, arguments, bar) for result in results]


def _summary(
    key: Array, levels: Float[Array, " levels"], y: Array, limits: Array | None, blocks: list[tuple[Array, ...]]
) -> tuple[Array, Array]:
    """The times of a series' rows, and the mean and the quantiles at each, from the moments of its blocks of chains."""
    times, means, scales, *_ = (jnp.stack(part) for part in zip(*blocks, strict=True))
    means, scales = (part.reshape(-1, times[0].size) for part in (means, scales))
    bounds = None if limits is None else jnp.where(jnp.isnan(y), np.array([[-np.inf], [np.inf]], y.dtype), y + limits.T)
    return times[:1], mean_and_quantiles(means, scales, levels, None if bounds is None else bounds[:, times[0].ravel()])


def _at_gaps(y: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The engine's `values` with a row for each draw, and a column for each missing value of `y`."""
    return values.reshape(-1, times[0].size).compress(times[0].ravel() < len(y), axis=1)


def _placed(y: np.ndarray, times: np.ndarray, values: Any) -> np.ndarray:
    filled = np.tile(y, (len(values), 1))
    filled[:, times[0][times[0] < len(y)]] = values
    return filled
