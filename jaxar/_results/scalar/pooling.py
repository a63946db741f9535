"""Fit series that share some parameters. The devices take each series' E-step, and the host one M-step for them all."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxar._estimators import pooled
from jaxar._estimators.pooled import Slopes
from jaxar._models.ar import flatten
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.student import NU_MAX, NU_MIN
from jaxar._results.assessment import faults_of
from jaxar._results.explosion import largest_roots
from jaxar._results.scalar.pool import Matrices, Pool, Profile, Vectors, bias_of_score, free_in, inverse_on
from jaxar._results.scalar.record import Cohort
from jaxar._runtime import buckets, solving
from jaxar._runtime.blas import single_threaded
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.workers import Purpose, as_key, joined, take

# The bias is corrected in a pool of this many series, if it is over this share of a standard error.
_LEAST_CORRECTED, _NOTICEABLE = 10, 0.5
ON_POOLS = "Pooled:"
"""How each note on a pool begins."""
_WINDOW, _LEAST_AVERAGED, _EXACT = 6, 16, 1e-5
# A series whose log of sigma2 falls by this much fits exactly, and would decide the shared parameters alone.
_COLLAPSE = 40
# With fewer values than this in the median series, the own scales make a shared nu too large.
_SHORT = 200
_LONGEST_STEPS = {"phi": 0.3, "sigma2": 1.0, "nu": 0.1}


class _Chunk:
    """Some series of one shape, with their chains."""

    def __init__(self, rows: np.ndarray, program: Callable, given: tuple, held: list, size: int) -> None:
        self.rows, self.program, self.given, self.held = rows, program, given, held
        self.padded = rows.take(np.arange(size), mode="clip")

    def slopes(self, parameters: Vectors, sweeps: int) -> Slopes:
        dtype, count = self.given[1].values.dtype, np.full(len(self.padded), sweeps, np.int32)
        found = self.program(*self.given, parameters[self.padded].astype(dtype), count, *self.held)
        self.held = found[len(Slopes._fields) :]
        return take(Slopes(*map(np.asarray, found[: len(Slopes._fields)])), slice(len(self.rows)))


def _chunks(cohort: Cohort, rows: np.ndarray) -> Iterator[_Chunk]:
    """The chunks of a cohort, whose members have these rows among all the series."""
    workers, spec = cohort.options.workers(cohort.options.dtype), replace(cohort.spec, init=None)
    solver = cohort.solver
    for places, engine, seen in cohort.shaped():
        batch = solving.batch_for(workers, solver, engine, seen, spec.order, len(places))
        batch = replace(batch, whole_passes=batch.whole_passes and spec.sampled)
        task = (pooled.sweep, (solver, engine)) if spec.sampled else (pooled.exactly, (engine,))
        program, held = batch.program(*task), None
        for start in range(0, len(places), batch.size):
            given = batch.chunk((cohort.keys(Purpose.FIT)[places], seen, take(spec, places)), start)
            if held is None and spec.sampled:
                one = *take(given, 0), np.zeros(spec.size, workers.dtype)
                with workers.settings():
                    shapes = jax.eval_shape(
                        lambda key, *rest, task=task: pooled.blanks(*task[1], as_key(key), *rest), *one
                    )
                held = [np.zeros((batch.size, *leaf.shape), leaf.dtype) for leaf in shapes]
            yield _Chunk(rows[places[start : start + batch.size]], program, given, held or [], batch.size)


class _Climb:
    """The parameters of all the series, with sigma2 as its logarithm and nu as log(1 + 1/nu), and the steps of each."""

    def __init__(self, cohorts: list[Cohort], pool: Pool, panels: np.ndarray) -> None:
        self.cohorts, self.spec, self.panels = cohorts, cohorts[0].spec, panels
        self.kinds = np.array([name.partition("[")[0] for name in self.spec.names])
        self.free, self.shared = np.vstack([free_in(cohort.spec) for cohort in cohorts]), pool.shared(self.spec)
        self.data, self.members = cohorts[0].data, np.concatenate([cohort.members for cohort in cohorts]).tolist()
        self.status = faults_of(self.data, self.members)
        self.stationary = all(cohort.solver.stationary for cohort in cohorts)
        self.bounds = np.where(self.kinds == "nu", np.log1p(1 / np.array([[NU_MAX], [NU_MIN]])), [[-np.inf], [np.inf]])
        self.columns = self._columns()

    def natural(self, places: Vectors) -> Vectors:
        found = places.copy()
        found[..., self.kinds == "sigma2"] = np.exp(places[..., self.kinds == "sigma2"])
        found[..., self.kinds == "nu"] = 1 / np.expm1(places[..., self.kinds == "nu"])
        for name, values in self.spec.known.items():
            found[..., self.kinds == name] = values[0]
        if self.spec.random_walk:
            found[..., 1] = 1 - found[..., 2 : 1 + self.spec.order].sum(-1)
        return found

    def summed(self, parts: np.ndarray) -> np.ndarray:
        """The sum over each panel's series that are still in the fit."""
        total = np.zeros((self.panels.max() + 1, *parts.shape[1:]))
        np.add.at(total, self.panels[self.status < FIRST_FAILURE], parts[self.status < FIRST_FAILURE])
        return total

    def start(self) -> Vectors:
        """White noise about each series' median, unless the cohorts have starts. A shared parameter is their mean."""
        found = np.tile(np.where(self.kinds == "nu", 6.0, self.kinds == "sigma2"), (len(self.members), 1))
        for row in np.flatnonzero(self.status < FIRST_FAILURE):
            values = self.data.observed(self.members[row])[0]
            values = np.diff(values, prepend=values[0]) if self.spec.random_walk else values
            found[row, 0], found[row, self.kinds == "sigma2"] = np.median(values), values.var() or 1
        stops = np.cumsum([len(cohort) for cohort in self.cohorts])
        for cohort, stop in zip(self.cohorts, stops, strict=True):
            if cohort.spec.init is not None:
                found[stop - len(cohort) : stop] = flatten(cohort.spec.init)
        found[:, self.kinds == "sigma2"] = np.log(found[:, self.kinds == "sigma2"])
        found[:, self.kinds == "nu"] = np.log1p(1 / found[:, self.kinds == "nu"])
        means = self.summed(found * self.free) / np.maximum(self.summed(1.0 * self.free), 1)
        return np.where(self.shared & self.free, means[self.panels], found)

    def _columns(self) -> np.ndarray:
        """The columns of the regression that each series has to itself, from its first value to its last."""
        own = (self.free & ~self.shared)[:, np.isin(self.kinds, ("intercept", "beta"))]
        if not own.any() or self.data.times is not None:
            return np.zeros((len(own), 0, 0))
        spans = [slice(*buckets.extent(self.data.values[member])) for member in self.members]
        found = np.zeros((len(own), max(span.stop - span.start for span in spans), own.shape[1]))
        for rows, member, span in zip(found, self.members, spans, strict=True):
            rows[: span.stop - span.start, 0] = 1
            if self.spec.terms:
                rows[: span.stop - span.start, 1:] = np.nan_to_num(self.data.design(member)[span], posinf=0, neginf=0)
        return found * own[:, None]

    def correction(self, places: Vectors) -> Vectors:
        """What each series' score in the shared parameters lacks on average, for its own intercept and terms."""
        found, spec = np.zeros_like(places), self.spec
        found[:, self.kinds == "sigma2"] = self.columns.any(1).sum(1, keepdims=True) / 2
        if "phi" in self.kinds[self.shared] and self.columns.size:
            lags, parameters = np.array(spec.lags), self.natural(places)
            for panel in np.unique(self.panels):
                rows = np.flatnonzero(self.panels == panel)
                phi = np.bincount(lags, parameters[rows[0], 1 : 1 + spec.order])[1:]
                bias = bias_of_score(phi, self.columns[rows], self.stationary)[:, lags - 1]
                found[rows, 1 : 1 + spec.order] = bias - bias[:, :1] * spec.random_walk
        return found * self.shared * self.free

    def quadratic(self, places: Vectors, slopes: Slopes) -> tuple[Vectors, Matrices]:
        """The score and a positive definite curvature in `places`."""
        parameters = self.natural(places)
        rates = np.select([self.kinds == "sigma2", self.kinds == "nu"], [parameters, -parameters * (parameters + 1)], 1)
        back = np.nan_to_num(inverse_on(slopes.jacobian / rates[:, :, None], self.free))
        curvature = np.nan_to_num(slopes.curvature.astype(float))
        if not self.spec.law.has_latents:
            # An exact likelihood need not bend downwards far from its peak.
            sizes, axes = np.linalg.eigh(curvature)
            curvature = axes * np.abs(sizes)[:, None] @ axes.mT
        return (slopes.score[:, None] @ back)[:, 0], back.mT @ curvature @ back

    def step(self, places: Vectors, score: Vectors, curvature: Matrices) -> tuple[Vectors, Vectors, Matrices]:
        """The step to the peak of the summed quadratics, rough standard errors, and each panel's shared covariance."""
        pressing = np.where(self.shared, self.summed(score)[self.panels], score)
        moving = self.free & ~(
            (places <= self.bounds[0]) & (pressing < 0) | (places >= self.bounds[1]) & (pressing > 0)
        )
        profile = Profile.of(curvature, moving & ~self.shared, moving & self.shared)
        broken = ~np.isfinite(profile.inverse.sum((1, 2)) + score.sum(1)) & (self.status < FIRST_FAILURE)
        self.status[broken] = Status.NUMERICAL_FAILURE
        covariance = np.nan_to_num(
            inverse_on(self.summed(profile.curvature), self.summed(1.0 * moving * self.shared) > 0)
        )
        common = (covariance @ self.summed(profile.following.mT @ score[..., None]))[..., 0]
        longest = np.array([_LONGEST_STEPS.get(kind, np.inf) for kind in self.kinds])
        common /= np.maximum(np.abs(common) / longest, 1).max(1, keepdims=True)
        own = (profile.inverse @ score[..., None])[..., 0]
        own /= np.maximum(np.abs(own) / longest, 1)
        step = np.where(
            self.shared, common[self.panels] * moving, own + (profile.following @ common[self.panels, :, None])[..., 0]
        )
        variances = np.diagonal(profile.inverse + covariance[self.panels], axis1=1, axis2=2)
        errors = np.where(variances > 0, np.sqrt(np.abs(variances)), np.inf)
        return (
            np.where(self.shared, step, np.nan_to_num(step) * (self.status < FIRST_FAILURE)[:, None]),
            errors,
            covariance,
        )

    def moved(self, places: Vectors, step: Vectors) -> Vectors:
        """The places after a step, which is halved until the stationary likelihood exists."""
        for _ in range(40 * self.stationary * bool(self.spec.order)):
            phi = self.natural(places + step)[:, 1 : 1 + self.spec.order]
            if not (outside := largest_roots(phi * 1.0001 ** np.arange(1, 1 + self.spec.order)) > 1).any():
                break
            step = step / (1 + outside[:, None])
        return np.clip(places + step, *self.bounds)

    def sizes(self, distances: Vectors) -> float:
        """The largest of these distances among the shared parameters, or of their mean sizes among the others."""
        usable = np.abs(distances[self.status < FIRST_FAILURE])
        return float(np.where(self.shared, usable.max(0, initial=0), usable.sum(0) / max(len(usable), 1)).max())


def fit_pooled(cohorts: list[Cohort], panels: np.ndarray | None = None) -> tuple[list[Cohort], tuple[str, ...]]:
    """The cohorts with their estimates, and notes. With `panels`, a number for each series, each panel is a pool."""
    first, size = cohorts[0], sum(map(len, cohorts))
    assert first.pool is not None
    climb = _Climb(cohorts, first.pool, np.zeros(size, int) if panels is None else panels)
    rows = np.split(np.arange(size), np.cumsum([len(cohort) for cohort in cohorts])[:-1])
    sound = [own[climb.status[own] == 0] for own in rows]
    pairs = zip(cohorts, rows, sound, strict=True)
    chunks = [chunk for cohort, own, kept in pairs if len(kept) for chunk in _chunks(cohort.take(kept - own[0]), kept)]
    with single_threaded(), np.errstate(all="ignore"):
        trace, settled, correction = (
            _iterated(climb, chunks, first) if chunks else (np.zeros((1, size, first.spec.size)), False, None)
        )
    bounded = (climb.free & ((trace[-1] <= climb.bounds[0] + 1e-9) | (trace[-1] >= climb.bounds[1] - 1e-9))).any(1)
    ending = np.where(bounded, Status.NU_AT_BOUND, Status.CONVERGED) if settled else Status.NOT_CONVERGED
    failed = np.where(climb.status >= FIRST_FAILURE, climb.status, 0)
    whole = Estimates.from_padded(
        ending + 0 * failed, np.full(size, len(trace) - 1), climb.natural(trace).swapaxes(0, 1)
    )
    done = [
        replace(cohort, spec=replace(cohort.spec, init=None), estimates=whole.failing(failed).take(own), pool=None)
        for cohort, own in zip(cohorts, rows, strict=True)
    ]
    softening = _softening(climb, trace[-1]) if correction and correction[1] and panels is None else None
    pool = Pool(first.pool.names, int((failed == 0).sum()), softening, tuple(done))
    notes = [
        f"{ON_POOLS} {' and '.join(pool.names)}, over {pool.size:,} series.",
        *_on_bias(climb, *correction or (0, False)),
    ]
    counts = [len(climb.data.observed(member)[0]) for member in climb.members]
    if (
        "nu" in pool.names
        and "sigma2" not in (*pool.names, *first.spec.known)
        and pool.size >= _LEAST_CORRECTED
        and np.median(counts) < _SHORT
    ):
        notes.append(
            f"{ON_POOLS} each series' own scale makes nu too large, at nu = 4 by about {3 / np.median(counts):.0%}."
        )
    return [replace(cohort, pool=pool) for cohort in done], tuple(notes)


def _iterated(climb: _Climb, chunks: list[_Chunk], cohort: Cohort) -> tuple[np.ndarray, bool, tuple[float, bool]]:
    """The iterates, which end in running means; whether they settled; and the bias in phi, and if it was corrected."""
    solver, workers = cohort.options.saem(cohort.spec), cohort.options.workers(cohort.options.dtype)
    noisy = any(one.spec.sampled for one in climb.cohorts)
    rows, trace = np.concatenate([chunk.rows for chunk in chunks]), [climb.start()]
    burned, correcting, lacking, bias, settled = None, None, 0 * trace[0], 0.0, False
    plain, since = trace[0], 0
    precision = _EXACT if workers.dtype == np.float64 else 100 * _EXACT
    while not settled and len(trace) <= solver.iterations:
        places, sweeps = trace[-1], len(trace) - 1
        found = joined(workers.each(partial(_Chunk.slopes, parameters=climb.natural(places), sweeps=sweeps), chunks))
        slopes = Slopes(*(np.zeros((len(places), *part.shape[1:]), part.dtype) for part in found))
        for whole, part in zip(slopes, found, strict=True):
            whole[rows] = part
        climb.status = np.where(climb.status >= FIRST_FAILURE, climb.status, slopes.status)
        collapsed = ((places < trace[0] - _COLLAPSE) & (climb.kinds == "sigma2")).any(1)
        climb.status[collapsed & (climb.status < FIRST_FAILURE)] = Status.DETERMINISTIC
        score, curvature = climb.quadratic(places, slopes)
        lacking = climb.correction(places) if correcting and (sweeps % 4 == 0 or not noisy) else lacking
        step, errors, covariance = climb.step(places, score + lacking, curvature)
        trace.append(climb.moved(places, step))
        steps = np.diff(trace[-_WINDOW - 1 :], axis=0) / errors
        spare = 2 * steps.std(0) / np.sqrt(_WINDOW) * noisy
        resting = (
            len(steps) == _WINDOW and climb.sizes(np.maximum(np.abs(steps.mean(0)) - spare, 0)) < solver.tolerance / 5
        )
        if correcting is None and resting:
            shifts = (covariance @ climb.summed(lacking := climb.correction(places))[..., None])[..., 0]
            noticeable = np.median(np.abs(shifts[climb.panels] / errors).max(1)) > _NOTICEABLE
            bias = -float(shifts[0, climb.kinds == "phi"].sum()) * noticeable
            correcting = bool(noticeable and np.bincount(climb.panels).min() >= _LEAST_CORRECTED)
            lacking, plain, since = lacking * correcting, trace[-1], len(trace) * correcting
        elif not noisy:
            settled = correcting is not None and climb.sizes(steps[-1]) < precision
        elif burned is None:
            burned = len(trace) if resting and len(trace) > max(since, _WINDOW) + _WINDOW else None
        elif len(trace) - burned >= _LEAST_AVERAGED and sweeps % 4 == 0:
            settled = climb.sizes(_error_of_mean(np.array(trace[burned:])) / errors) < solver.tolerance
    iterates = np.array(trace)
    if burned:
        iterates[burned:] = iterates[burned:].cumsum(0) / np.arange(1, len(iterates) - burned + 1)[:, None, None]
    if correcting:
        bias = float((plain - iterates[-1])[0, climb.kinds == "phi"].sum())
    return iterates, settled, (bias, bool(correcting))


def _error_of_mean(iterates: np.ndarray) -> Vectors:
    """The Monte Carlo error of the mean of iterates that follow an autoregression of order 1."""
    centred = iterates - iterates.mean(0)
    squares = np.square(centred).mean(0)
    kept = np.nan_to_num((centred[1:] * centred[:-1]).mean(0) / squares).clip(0, 0.95)
    return np.sqrt(squares * (1 + kept) / (1 - kept) / len(iterates))


def _softening(climb: _Climb, places: Vectors) -> np.ndarray:
    """The slope of the summed correction in phi, by central differences."""
    found, nudge = np.zeros((places.shape[1],) * 2), 1e-5
    for column in np.flatnonzero((climb.kinds == "phi") & climb.shared & climb.free.any(0)):
        step = nudge * (np.arange(len(found)) == column)
        found[column] = climb.summed(climb.correction(places + step) - climb.correction(places - step))[0] / (2 * nudge)
    return (found + found.T) / 2


def _on_bias(climb: _Climb, bias: float, corrected: bool) -> list[str]:
    what = "phi" if climb.spec.order == 1 else "the sum of phi"
    size = f" In {what} it {'was' if corrected else 'is'} about {bias:+.2g}." * bool(bias)
    if corrected:
        return [f"{ON_POOLS} the bias that each series' own level gives is corrected.{size}"]
    return [f"{ON_POOLS} each series' own level gives a bias, and there are too few to correct it.{size}"] * bool(bias)
