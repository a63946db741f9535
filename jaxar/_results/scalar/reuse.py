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
                own = old.take(place[picked[members]])
                spec = replace(own.spec, censored=bounded)
                solver = own.solver if own.solver.takes_bounds or not bounded else own.options.solver(spec)
                cohorts.append(
                    replace(own, data=fitted, members=members, spec=spec, solver=solver, basis=own.basis or own)
                )
    notes = tuple(note for note in record.notes if note != BORROWED)
    if not refit:
        return FitRecord(data, [_screened(own) for own in cohorts], (*notes, BORROWED))
    return estimation.fitted(data, [part for own in cohorts for part in _restarted(replace(own, basis=None))], notes)


def _restarted(cohort: Cohort) -> list[Cohort]:
    """A series that failed before has nothing to start from."""
    warm = cohort.estimates.usable & cohort.solver.maximises
    kept, others = (cohort.take(np.flatnonzero(own)) for own in (warm, ~warm))
    return [own for own in (kept.starting_from(kept.estimates.parameters), others) if len(own)]


def _screened(cohort: Cohort) -> Cohort:
    """With a status for each series that no parameters could serve."""
    return replace(cohort, estimates=cohort.estimates.failing(faults_of(cohort.data, cohort.members.tolist())))
