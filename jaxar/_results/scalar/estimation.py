"""From data and cohorts to the record of their fit."""

import itertools
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from jaxar._data.data import Data
from jaxar._engines.common.observations import Observations
from jaxar._engines.packed.particles import LONGEST_LAG
from jaxar._engines.protocol import Engine
from jaxar._models.ar import flatten
from jaxar._models.spec import Spec
from jaxar._results.scalar import report
from jaxar._results.scalar.pooling import ON_POOLS, fit_pooled
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime import hosts, solving
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.workers import Purpose, progress_bar


def fitted(data: Data, cohorts: list[Cohort], notes: tuple[str, ...] = (), cautions: tuple[str, ...] = ()) -> FitRecord:
    hosts.check_agreement("data", (values.tobytes() for values in data.values))
    done = []
    if cohorts[0].pool:
        done, more = fit_pooled(cohorts)
        notes = *(note for note in notes if not note.startswith(ON_POOLS)), *more
    with progress_bar(sum(map(len, cohorts)), cohorts[0].options.progress, "fitting") as bar:
        for cohort in cohorts[len(done) :]:
            estimates = hosts.share(len(cohort), lambda places, cohort=cohort: estimate(cohort.take(places), bar))
            done.append(replace(cohort, spec=replace(cohort.spec, init=None), estimates=estimates))
    heavy = [cohort.members[cohort.estimates.usable].tolist() for cohort in done if cohort.spec.law.has_latents]
    cautions += report.repeats(data, [*itertools.chain(*heavy)]) + report.flattened(FitRecord(data, done))
    if not all(cohort.has_likelihood for cohort in done):
        cautions += (f"With censored values and lags over {LONGEST_LAG}, the likelihood and the criteria are NaN.",)
    return FitRecord(data, done, notes, cautions)


def estimate(cohort: Cohort, bar: tqdm) -> Estimates:
    faults, spec = cohort.data.faults, cohort.spec
    faulty = np.isin(cohort.members, list(faults))
    codes = np.array([faults[member][0] for member in cohort.members[faulty]], np.int32)
    pieces, sound = [(np.flatnonzero(faulty), Estimates.failed(codes, spec.size))], np.flatnonzero(~faulty)
    bar.update(len(codes))
    enough = spec.least_windows() + int(spec.presample.max(initial=0)) if cohort.solver.heeds_dense else None
    for places, engine, seen in cohort.take(sound).shaped(enough=enough) if len(sound) else ():
        pieces.append((sound[places], _of_one_shape(cohort.take(sound[places]), engine, seen, bar)))
    return Estimates.merged(pieces)


def _of_one_shape(cohort: Cohort, engine: Engine, seen: Observations, bar: tqdm) -> Estimates:
    workers, spec, level = cohort.options.workers(cohort.options.dtype), cohort.spec, np.zeros(len(cohort))
    # Single precision cannot hold a price and its noise at once, so the level comes off on the host.
    if workers.dtype != np.float64 and spec.centred:
        level = np.nan_to_num(np.asarray(seen.values[:, 0]), posinf=0, neginf=0)
        seen = seen._replace(values=seen.values - level[:, None])
        if spec.init is not None:
            spec = replace(spec, init=cohort.model(_raised(spec, np.asarray(flatten(spec.init)), -level)))
    estimates = solving.estimate(workers, cohort.solver, engine, cohort.keys(Purpose.FIT), seen, spec, bar)
    return estimates._replace(trace=_raised(spec, estimates.trace, np.repeat(level, estimates.iterations + 1)))


def _raised(spec: Spec, parameters: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The parameters that fit the series once `level` is added to it."""
    if not level.any() or spec.random_walk:
        return parameters
    names = np.array([name.partition("[")[0] for name in spec.names])
    carriers = names == ("loc" if spec.law.has_components else "intercept")
    return parameters + np.outer(level * (1 - parameters[:, names == "phi"].sum(1)), carriers)
