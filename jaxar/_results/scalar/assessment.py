"""How well a fit's models do and how sure they are: likelihoods, criteria and covariances."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.
from tqdm import tqdm

from jaxar._engines.common.observations import Observations
from jaxar._engines.protocol import Load
from jaxar._engines.scalar import ScalarEngine
from jaxar._estimators.likelihood import TOLERANCE, likelihood
from jaxar._estimators.uncertainty import Uncertainty, draw_models, from_curvature, uncertainty
from jaxar._models.ar import AR
from jaxar._models.checks import tails
from jaxar._models.family import Latent
from jaxar._models.status import Status
from jaxar._results.assessment import Assessment
from jaxar._results.scalar import leverage
from jaxar._results.scalar.pool import Pool, Profile, free_in, inverse_on
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime import buckets
from jaxar._runtime.workers import Batch, Purpose, Workers, joined, progress_bar, take

_Compute = Callable[[Cohort, np.ndarray, ScalarEngine, Observations], tuple]

# Criteria that differ by less than twice this are a tie for any practical purpose.
ERROR_FOR_CHOOSING = 0.25


def _by_shape(cohort: Cohort, compute: _Compute) -> tuple:
    """The results of every member, in order."""
    groups = list(cohort.shaped(costly=True))
    results = joined([compute(cohort.take(places), places, engine, seen) for places, engine, seen in groups])
    return take(results, np.argsort(np.concatenate([group[0] for group in groups])))


def _quadrature_load(y: np.ndarray, numbers_per_value: int) -> Load:
    # The laws take as much memory for a short series as for a long one.
    return Load(2, 2**14 + min(numbers_per_value * y.shape[1], 2**30), 8 * y.shape[1])


def _for_quadrature(cohort: Cohort, seen: Observations) -> tuple[Batch, np.ndarray, np.ndarray]:
    """A batch, with the values and the parameters in double precision whatever the fit's is."""
    y = np.asarray(seen.values)
    return Batch(cohort.options.workers(), len(y), _quadrature_load(y, 32)), y, cohort.estimates.parameters


def _by_quadrature(quadrature: Any, curved: bool, y: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log-likelihoods, or the curvatures and centres: on an accelerator, and on the host where that gives none."""

    def on_host(places: Any) -> tuple[np.ndarray, ...]:
        arguments = y[places], parameters[places]
        return quadrature.curvature(*arguments) if curved else (quadrature.log_likelihood(*arguments),)

    if (workers := Workers.of(np.float64)).on_cpu:
        return on_host(slice(None))
    batch, keys = Batch(workers, len(y), _quadrature_load(y, 256)), np.zeros((len(y), 2), np.uint32)
    found = batch.apply(quadrature.measured, (curved,), (keys, y, parameters))
    if (lacking := np.isnan(found[0].reshape(len(y), -1)).any(1)).any():
        for part, more in zip(found, on_host(lacking), strict=True):
            part[lacking] = more
    return found


def _exactly_or_by(
    cohort: Cohort, exactly: Callable[..., tuple[Any, np.ndarray]], compute: _Compute, bar: Any
) -> tuple:
    """Every member's results, by the engine's quadrature where it has one that reaches them, and else by `compute`."""

    def either(group: Cohort, places: np.ndarray, engine: ScalarEngine, seen: Observations) -> tuple:
        if (quadrature := engine.quadrature(group.spec)) is None:
            return compute(group, places, engine, seen)
        found, lacking = exactly(quadrature, group, *_for_quadrature(group, seen))
        if bar is not None:
            bar.update(int((~lacking).sum()))
        if not lacking.any():
            return found
        both = joined([take(found, ~lacking), _by_shape(group.where(lacking), compute)])
        return take(both, np.argsort(np.argsort(lacking, kind="stable")))

    return _by_shape(cohort, either)


def likelihoods(cohort: Cohort, tolerance: float, bar: tqdm | None = None) -> np.ndarray:
    """Each member's log-likelihood and its Monte Carlo error, side by side."""

    def compute(group: Cohort, _: np.ndarray, engine: ScalarEngine, seen: Observations) -> tuple:
        spec, size = group.spec, len(group)
        load = engine.likelihood_load(seen.values.shape, spec.order, spec.law.has_latents)
        batch = Batch(group.options.workers(), size, load, "likelihood" in engine.whole_passes)
        arguments = group.keys(Purpose.LIKELIHOOD), group.model(), seen, spec.presample, np.full(size, tolerance)
        return batch.apply(likelihood, (engine,), arguments, bar)

    def exactly(quadrature: Any, _: Cohort, batch: Batch, y: np.ndarray, parameters: np.ndarray) -> tuple:
        def of_chunk(places: np.ndarray, count: int) -> tuple:
            return _by_quadrature(quadrature, False, y[places[:count]], parameters[places[:count]])

        (found,) = joined(batch.each(of_chunk, np.arange(len(y))))
        return (found, 0 * found), np.isnan(found)

    return np.stack(_exactly_or_by(cohort, exactly, compute, bar), 1)


def _uncertainties(cohort: Cohort, bar: tqdm) -> Uncertainty:
    if not cohort.solver.maximises:
        raise ValueError(f"{cohort.solver.title} maximises no likelihood, and so has no standard errors")

    def compute(group: Cohort, _: np.ndarray, engine: ScalarEngine, seen: Observations) -> tuple:
        chains, moments = engine.information_plan(group.spec, seen.values.shape[1])
        load = engine.posterior_load(seen.values.shape, group.spec.order, chains, max(moments, 1))
        batch = Batch(group.options.workers(), len(group), load, "information" in engine.whole_passes)

        def of_chunk(chunk: tuple, count: int) -> tuple:
            (keys, model, seen, spec, stops), latents = chunk, None
            if moments:
                # The very call that fills gaps, so that the two share their compiled code.
                draw = batch.program(engine.posterior.moments, (engine.layout, chains, moments))
                latents = Latent(*draw(keys, take(model, (slice(None), None)), seen, stops, 0 * stops)[3:])
            return batch.run(uncertainty, (engine,), (keys, model, seen, spec, latents), count)

        stops = np.array([buckets.extent(values)[1] for values in np.asarray(seen.values)], np.int32)
        arguments = group.keys(Purpose.INFORMATION), group.model(), seen, group.spec, stops
        return joined(batch.each(of_chunk, arguments, bar))

    def exactly(quadrature: Any, group: Cohort, batch: Batch, y: np.ndarray, parameters: np.ndarray) -> tuple:
        def of_chunk(chunk: tuple, count: int) -> tuple:
            *arguments, places = chunk
            curvature = _by_quadrature(quadrature, True, y[places[:count]], parameters[places[:count]])
            found = batch.run(from_curvature, (), (*arguments, *batch.chunk(curvature, 0)), count)
            return found, np.isnan(curvature[0]).any((1, 2))

        arguments = group.keys(Purpose.INFORMATION), group.model(), y, group.spec, np.arange(len(y))
        return joined(batch.each(of_chunk, arguments))

    found = Uncertainty(*_exactly_or_by(cohort, exactly, compute, bar))
    return _when_pooled(cohort, cohort.pool, found, bar) if cohort.pool else found


def _profile(cohort: Cohort, pool: Pool, found: Uncertainty) -> tuple[Profile, np.ndarray, np.ndarray]:
    """The members' profiles in the parameters, the inverse of their Jacobians, and which parameters are at a bound."""
    spec, free, shared = cohort.spec, free_in(cohort.spec), pool.shared(cohort.spec)
    bounded = (cohort.estimates.status == Status.NU_AT_BOUND)[:, None] & (np.array(spec.names) == "nu")
    back = inverse_on(np.asarray(found.jacobian), free)
    return (
        Profile.of(back.mT @ found.curvature @ back, free & ~bounded & ~shared, free & ~bounded & shared),
        back,
        bounded,
    )


def shared_covariance(pool: Pool, bar: tqdm, ready: tuple[Cohort, Uncertainty] | None = None) -> np.ndarray:
    """The covariance of a pool's shared parameters, from all its series. One cohort's uncertainty may be `ready`."""
    if "covariance" not in pool.known:
        total = 0 if pool.softening is None else -pool.softening
        for whole in (whole.where(whole.estimates.usable) for whole in pool.cohorts if whole.estimates.usable.any()):
            same = ready and ready[0].data is whole.data and np.array_equal(ready[0].members, whole.members)
            total = total + np.nansum(
                _profile(whole, pool, ready[1] if ready and same else _uncertainties(whole, bar))[0].curvature, 0
            )
        total = np.atleast_2d(total)[None]
        pool.known["covariance"] = inverse_on(total, np.diagonal(total, axis1=1, axis2=2) != 0)[0]
    return pool.known["covariance"]


def _when_pooled(cohort: Cohort, pool: Pool, alone: Uncertainty, bar: tqdm) -> Uncertainty:
    """The members' uncertainty, given what the other series say of the shared parameters."""
    profile, back, bounded = _profile(cohort, pool, alone)
    whole = profile.inverse + profile.following @ shared_covariance(pool, bar, (cohort, alone)) @ profile.following.mT
    singular = np.asarray(~(np.diagonal(whole, axis1=1, axis2=2) >= 0).all(1))
    inverse = np.where(singular[:, None, None], np.nan, back @ whole @ back.mT)
    covariance = np.where(bounded[:, :, None] | bounded[:, None], np.nan, alone.jacobian @ inverse @ alone.jacobian.mT)
    return alone._replace(covariance=covariance, singular=singular, inverse=inverse)


class ScalarAssessment(Assessment):
    record: FitRecord

    def __init__(self, record: FitRecord) -> None:
        self.record, self.cube = record, record.data.container.cube
        self.has_errors = all((cohort.basis or cohort).solver.maximises for cohort in record.cohorts)

    def _bar(self, title: str) -> Any:
        return progress_bar(sum(map(len, self.record.usable)), self.record.options.progress, title)

    @cached_property
    def likelihoods(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        with self._bar("likelihood") as bar:
            return self.record.collect(
                lambda cohort: likelihoods(cohort, TOLERANCE, bar) if cohort.has_likelihood else np.nan, 2, usable=True
            )

    def sizes(self) -> np.ndarray:
        def size(cohort: Cohort) -> np.ndarray:
            shared = (
                (free_in(cohort.spec) & pool.shared(cohort.spec)).sum(1) * (1 - 1 / pool.size)
                if (pool := cohort.pool)
                else 0
            )
            return cohort.spec.parameters() - shared

        return self.record.collect(size, usable=True)

    def scored(self) -> np.ndarray:
        return self.record.collect(Cohort.scored, usable=True)

    def tree(self, flat: np.ndarray, **axes: Any) -> AR:
        model, terms = self.record.tree(flat), self.record.data.terms

        def as_map(path: tuple, leaf: Any) -> Any:
            labels = {"phi": {"lag": model.lags}, "beta": {"term": terms and terms.names}}
            last = labels.get(path[-1].name, {"component": None})
            return self.record.data.container.maps(leaf, **axes, **(last if leaf.ndim > model.intercept.ndim else {}))

        return jax.tree.map_with_path(as_map, model) if self.cube else model

    @cached_property
    def uncertainties(self) -> list[Uncertainty]:
        """The covariances of each usable cohort's estimates, from the data that they were estimated on."""
        with self._bar("standard errors") as bar:
            return [_uncertainties(cohort.basis or cohort, bar) for cohort in self.record.usable]

    @cached_property
    def covariance(self) -> np.ndarray:  # pyright: ignore[reportIncompatibleVariableOverride]
        widest = self.record.widest
        whole = np.full((len(self.record.data), widest.size, widest.size), np.nan)
        for cohort, found in zip(self.record.usable, self.uncertainties, strict=True):
            whole[cohort.members] = 0
            columns = np.array(cohort.columns_in(widest))
            whole[np.ix_(cohort.members, columns, columns)] = found.covariance
        return whole

    def reaches(self, level: float) -> np.ndarray:
        """How far each parameter's interval extends on either side, before a change of scale."""
        errors, multiples = self.errors, np.ones_like(self.errors)
        for cohort, found in zip(self.record.usable, self.uncertainties, strict=True):
            basis = cohort.basis or cohort
            # The scale comes out too small by the share of the values that the parameters take up.
            spent = np.minimum(basis.spec.parameters() / basis.scored(), 0.5)
            degrees = leverage.degrees(basis, np.asarray(found.covariance)).clip(max=1e9)
            places = np.ix_(cohort.members, np.array(cohort.columns_in(self.record.widest)))
            own = scipy.special.stdtrit(degrees, tails(level)[1]) / np.sqrt(1 - spent)[:, None]
            shared = basis.pool.shared(basis.spec) if basis.pool else False
            multiples[places] = np.where(shared, scipy.special.ndtri(tails(level)[1]), own)
        return multiples * errors

    def drawn(self, number: int, places: np.ndarray, count: int, seed: int | None) -> np.ndarray:
        """For these places in the usable cohort of this number, `count` parameter vectors from the estimate's law."""
        cohort, found = self.record.usable[number].take(places), take(self.uncertainties[number], places)
        cohort = cohort.basis or cohort
        if found.singular.any():
            raise ValueError(
                f"the information of {cohort.data.container.describe(cohort.members[found.singular][0])} is singular, "
                "so the uncertainty of its parameters is unknown; fit a simpler model, or leave out "
                "parameter_uncertainty"
            )

        def compute(group: Cohort, chosen: np.ndarray, _: ScalarEngine, seen: Observations) -> tuple:
            numbers = seen.values.shape[1] + count * group.spec.size
            arguments = group.keys(Purpose.MODELS, seed), group.model(), seen, group.spec, found.inverse[chosen]
            batch = Batch(group.options.workers(), len(group), Load(4, numbers, numbers))
            return batch.apply(draw_models, (count,), arguments)

        return _by_shape(cohort, compute)[0]
