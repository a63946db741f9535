"""One model and method applied to some of a batch's series: their estimates, likelihoods and covariances."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxar._data.data import Data
from jaxar._estimators import stationary_fits
from jaxar._estimators.implicit import conditional
from jaxar._estimators.target import Target
from jaxar._fitting.buckets import buckets, by_length, stack, trimmed
from jaxar._fitting.estimates import Estimates
from jaxar._fitting.methods import Shape, as_given, estimate, footprint
from jaxar._fitting.options import Options
from jaxar._fitting.workers import Purpose, Workers, joined, key_data, take
from jaxar._gaps.layout import Layout
from jaxar._gaps.schedule import choose_plan
from jaxar._inference.likelihood import conditional_likelihood
from jaxar._inference.uncertainty import Uncertainty, draw_models, uncertainty
from jaxar._models.ar import AR, flatten, unflatten

Calls = Iterator[tuple[np.ndarray, tuple[Any, tuple, tuple, int]]]
"""For each shape: its places in a job, and the arguments of `Workers.apply` there."""


@dataclass(frozen=True)
class Job:
    data: Data
    """The whole batch, after any transform."""
    members: np.ndarray
    """Which of its series this job covers."""
    target: Target
    """With a leading axis over the members on every leaf."""
    method: str
    options: Options
    offset: int = 0
    """Added to a member to give the position that its keys come from."""

    @classmethod
    def of(
        cls, data: Data, members: np.ndarray, target: Target, method: str, options: Options, offset: int = 0
    ) -> "Job":
        spread = jax.tree.map(
            lambda leaf: np.broadcast_to(np.asarray(leaf, float), (len(members), *np.shape(leaf))), target
        )
        return cls(data, members, spread, method, options, offset)

    def __len__(self) -> int:
        return len(self.members)

    def take(self, index: np.ndarray) -> "Job":
        return replace(self, members=self.members[index], target=take(self.target, index))

    def keys(self, purpose: Purpose, seed: int | None = None) -> np.ndarray:
        return key_data(self.options.seed if seed is None else seed, self.members + self.offset, purpose)

    def model(self, parameters: np.ndarray) -> AR:
        return unflatten(parameters, self.target.blank())

    def shaped(self, *, starting: bool = False) -> Iterator[tuple[np.ndarray, Shape, tuple[np.ndarray, ...]]]:
        """Groups of one shape: their places in this job, the shape, and the arrays that hold their series."""
        order = self.target.order
        if self.method == "exact":
            observed = [self.data.observed(member) for member in self.members]
            for places, length, _ in by_length(np.array([len(values) for values, _ in observed])):
                values = stack([observed[place][0] for place in places], length)
                times = stack([observed[place][1] for place in places], length, 0).astype(np.int32)
                yield places, choose_plan(values, times, order), (values, times)
            return
        enough = self.target.least_windows() + int(self.target.presample.max()) if starting else None
        for places, values, layout in buckets(
            [trimmed(self.data.dense(member)) for member in self.members], order, enough=enough
        ):
            yield places, layout, (values,)

    def estimate(self, bar: tqdm) -> Estimates:
        faulty = np.isin(self.members, list(self.data.faults))
        codes = np.array([self.data.faults[member][0] for member in self.members[faulty]], np.int32)
        pieces = [(np.flatnonzero(faulty), Estimates.failed(codes, self.target.size))]
        bar.update(len(codes))
        sound, workers = np.flatnonzero(~faulty), Workers.of(self.options.dtype)
        for places, shape, arrays in self.take(sound).shaped(starting=self.method == "saem") if len(sound) else ():
            pieces.append((sound[places], self.take(sound[places])._estimate(workers, shape, arrays, bar)))
        return Estimates.merged(pieces)

    def _estimate(self, workers: Workers, shape: Shape, arrays: tuple[np.ndarray, ...], bar: tqdm) -> Estimates:
        (values, *times), target = arrays, self.target
        # Single precision cannot hold a price and its noise at once, so the level comes off on the host.
        level = np.zeros(len(values))
        if workers.dtype != np.float64 and target.centred:
            level = np.nan_to_num(values[:, 0], posinf=0, neginf=0)
            values = values - level[:, None]
            if target.init is not None:
                target = replace(target, init=self.model(self._raised(np.asarray(flatten(target.init)), -level)))
        estimates = estimate(
            workers,
            as_given,
            (),
            self.method,
            self.options,
            self.target,
            shape,
            values.shape[1],
            (self.keys(Purpose.FIT), values, target, *times),
            bar,
        )
        return estimates._replace(trace=self._raised(estimates.trace, np.repeat(level, estimates.iterations + 1)))

    def _raised(self, parameters: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The parameters that fit the series once `level` is added to it."""
        if not level.any() or self.target.random_walk:
            return parameters
        names = np.array([name.partition("[")[0] for name in self.target.names])
        carriers = names == ("loc" if "loc" in names else "intercept")
        return parameters + np.outer(level * (1 - parameters[:, names == "phi"].sum(1)), carriers)

    def _calls(self, function: Any, purpose: Purpose, width: int, parameters: np.ndarray, *extra: Any) -> Calls:
        for places, shape, arrays in self.shaped():
            job, needs = self.take(places), footprint(shape, arrays[0].shape[1], self.target.order, width)
            spread = (np.full(len(places), value) for value in extra)
            arguments = job.keys(purpose), job.model(parameters[places]), job.target, arrays, *spread
            yield places, (function, (shape,), arguments, Workers.of().chunk_size(len(places), *needs))

    def _likelihood_calls(self, parameters: np.ndarray, tolerance: float) -> Calls:
        # Filters already fill the vector units, and a series that needs many would hold up its chunk.
        width = 256 if self.target.family != "gaussian" else 4
        return self._calls(_likelihood, Purpose.LIKELIHOOD, width, parameters, tolerance)

    def _uncertainty_calls(self, parameters: np.ndarray) -> Calls:
        return self._calls(_uncertainty, Purpose.INFORMATION, 32, parameters)

    def likelihoods(self, parameters: np.ndarray, tolerance: float, bar: tqdm | None) -> tuple[np.ndarray, np.ndarray]:
        """Each member's log-likelihood and its Monte Carlo error."""
        return _results(self._likelihood_calls(parameters, tolerance), bar)

    def uncertainties(self, parameters: np.ndarray, bar: tqdm) -> Uncertainty:
        return _results(self._uncertainty_calls(parameters), bar)

    def expect_summary(self) -> None:
        """Start to compile `uncertainties` and `likelihoods`, so that this overlaps the fit's own compiling."""
        if self.method == "ratio" or self.data.faults:
            return
        job, workers = replace(self, target=replace(self.target, init=None)), Workers.of()
        blank = np.full((len(self), self.target.size), np.nan)
        for _, (function, static, arguments, size) in (
            *job._uncertainty_calls(blank),
            *job._likelihood_calls(blank, 0.0),
        ):
            with workers.settings():
                workers.compiled(function, static).expect(*workers.chunk(arguments, 0, size))

    def drawn_models(self, parameters: np.ndarray, inverse: np.ndarray, count: int, seed: int | None) -> np.ndarray:
        """For each member, `count` parameter vectors from the law of its estimate."""
        workers, drawn = Workers.of(), np.empty((len(self), count, self.target.size))
        for places, _, (values, *_) in self.shaped():
            job = self.take(places)
            arguments = (
                job.keys(Purpose.MODELS, seed),
                job.model(parameters[places]),
                values,
                job.target,
                inverse[places],
            )
            size = workers.chunk_size(len(places), 4, values.shape[1] + count * self.target.size)
            drawn[places] = flatten(workers.apply(draw_models, (count,), arguments, size))
        return drawn


def _results(calls: Calls, bar: tqdm | None) -> Any:
    """Those of every member, in order and in float64."""
    done = [(places, Workers.of().apply(*call, bar)) for places, call in calls]
    rank = np.argsort(np.concatenate([places for places, _ in done]))
    return take(joined(results for _, results in done), rank)


def _likelihood(shape: Shape, key: jax.Array, model: AR, target: Target, arrays: tuple, tolerance: jax.Array) -> tuple:
    if isinstance(shape, Layout):
        return conditional_likelihood(shape, key, model, arrays[0], target.presample, tolerance)
    values, times = arrays
    return stationary_fits.stationary_likelihood(shape, times, target, model, values)(model, values), 0 * tolerance


def _uncertainty(shape: Shape, key: jax.Array, model: AR, target: Target, arrays: tuple) -> Uncertainty:
    if isinstance(shape, Layout):
        return uncertainty(partial(conditional, shape, key, target), model, arrays[0], target)
    return uncertainty(
        partial(stationary_fits.stationary_likelihood, shape, arrays[1], target), model, arrays[0], target
    )
