"""Fit series that share some parameters. The devices take each series' E-step, and the host one M-step for them all."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxar._estimators import pooled
from jaxar._estimators.pooled import Slopes
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._results.scalar.climb import Climb
from jaxar._results.scalar.pool import Pool, Vectors
from jaxar._results.scalar.record import Cohort
from jaxar._runtime import solving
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
                blanks = partial(pooled.blanks, solver, engine)  # pyright: ignore[reportArgumentType]
                with workers.settings():
                    shapes = jax.eval_shape(lambda key, *rest, blanks=blanks: blanks(as_key(key), *rest), *one)
                held = [np.zeros((batch.size, *leaf.shape), leaf.dtype) for leaf in shapes]
            yield _Chunk(rows[places[start : start + batch.size]], program, given, held or [], batch.size)


def fit_pooled(cohorts: list[Cohort]) -> tuple[list[Cohort], tuple[str, ...]]:
    """The cohorts with their estimates, and notes."""
    first, size = cohorts[0], sum(map(len, cohorts))
    assert first.pool is not None
    climb = Climb(cohorts, first.pool)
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
    softening = _softening(climb, trace[-1]) if correction and correction[1] else None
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


def _iterated(climb: Climb, chunks: list[_Chunk], cohort: Cohort) -> tuple[np.ndarray, bool, tuple[float, bool]]:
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
            noticeable = np.median(np.abs(shifts / errors).max(1)) > _NOTICEABLE
            bias = -float(shifts[0, climb.kinds == "phi"].sum()) * noticeable
            correcting = bool(noticeable and len(places) >= _LEAST_CORRECTED)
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


def _softening(climb: Climb, places: Vectors) -> np.ndarray:
    """The slope of the summed correction in phi, by central differences."""
    found, nudge = np.zeros((places.shape[1],) * 2), 1e-5
    for column in np.flatnonzero((climb.kinds == "phi") & climb.shared & climb.free.any(0)):
        step = nudge * (np.arange(len(found)) == column)
        found[column] = climb.summed(climb.correction(places + step) - climb.correction(places - step))[0] / (2 * nudge)
    return (found + found.T) / 2


def _on_bias(climb: Climb, bias: float, corrected: bool) -> list[str]:
    what = "phi" if climb.spec.order == 1 else "the sum of phi"
    size = f" In {what} it {'was' if corrected else 'is'} about {bias:+.2g}." * bool(bias)
    if corrected:
        return [f"{ON_POOLS} the bias that each series' own level gives is corrected.{size}"]
    return [f"{ON_POOLS} each series' own level gives a bias, and there are too few to correct it.{size}"] * bool(bias)
