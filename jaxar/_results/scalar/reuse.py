"""A fit's parameters on other data, or on its own with later rows."""

from dataclasses import replace

import numpy as np

from jaxar._data.data import Data
from jaxar._data.regression import with_known_terms
from jaxar._data.transforms import Transform
from jaxar._results.assessment import BORROWED, faults_of
from jaxar._results.scalar import estimation
from jaxar._results.scalar.record import Cohort, FitRecord


def carried(record: FitRecord, data: Data, picked: np.ndarray, refit: bool) -> FitRecord:
    """The record for series that take the parameters of the `picked` ones, or with `refit` start from them."""
    transform, cohorts = Transform.of(record.options.transform), []
    data = with_known_terms(data, transform)
    fitted, censored = transform.apply(data), np.isin(np.arange(len(data)), list(data.bounds))
    for old in record.cohorts:
        place = np.full(len(record.data), -1)
        place[old.members] = np.arange(len(old))
        for bounded in (True, False):
            if len(members := np.flatnonzero((place[picked] >= 0) & ((censored | old.spec.censored) == bounded))):
                source = old.take(place[picked[members]])
                spec, basis = replace(source.spec, censored=bounded), None if refit else source.basis or source
                solver = old.solver if old.solver.takes_bounds or not bounded else old.options.solver(spec)
                cohorts.append(replace(source, data=fitted, members=members, spec=spec, solver=solver, basis=basis))
    notes = tuple(note for note in record.notes if note != BORROWED)
    if not refit:
        return FitRecord(data, [_screened(cohort) for cohort in cohorts], (*notes, BORROWED))
    return estimation.fitted(data, [part for cohort in cohorts for part in _restarted(cohort)], notes)


def _restarted(cohort: Cohort) -> list[Cohort]:
    """The series that start from their estimates, and apart from them those with none to start from."""
    warm = cohort.estimates.usable & cohort.solver.maximises
    kept, others = cohort.where(warm), cohort.where(~warm)
    return [part for part in (kept.starting_from(kept.estimates.parameters), others) if len(part)]


def _screened(cohort: Cohort) -> Cohort:
    """The cohort, with a failure for each series that no parameters could serve."""
    return replace(cohort, estimates=cohort.estimates.failing(faults_of(cohort.data, cohort.members.tolist())))
