"""A fit's parameters on other data, or on its own with later rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxar._data.calendar import Freq
from jaxar._data.data import MAX_LENGTH, MAX_VALUES, Data
from jaxar._data.reading import Keys, read_sequel
from jaxar._data.regression import with_known_terms
from jaxar._data.transforms import Transform
from jaxar._models.status import Status
from jaxar._results import alignment, estimation
from jaxar._results.forecast import later_exog
from jaxar._results.record import Cohort, FitRecord
from jaxar._runtime.estimates import Estimates

_BORROWED = "The parameters and their standard errors come from the data that was fitted before."


def applied(record: FitRecord, y: Any, keys: Keys, freq: Freq, exog: Any, refit: bool) -> FitRecord:
    known = record.data
    keys, terms = Keys.like(known.container, y) if keys == Keys() else keys, known.terms
    data = alignment.read_like(known, y, freq, keys, refit)
    picked = alignment.matched(known.container, data.container)
    if terms is not None:
        starts = alignment.starts(known, data.container, picked)
        terms = replace(
            terms, exog=later_exog(terms, data, exog), free=terms.free[picked], starts=starts if starts.any() else None
        )
    else:
        later_exog(None, data, exog)
    return _carried(record, replace(data, terms=terms), picked, refit)


def appended(record: FitRecord, y: Any, freq: Freq, exog: Any, refit: bool) -> FitRecord:
    old = record.data.on_grid()
    new, between = read_sequel(old, y, freq)
    rows = later_exog(old.terms, new, exog)

    def end_to_end(first: np.ndarray, series: int, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first, np.full((between[series], *first.shape[1:]), np.nan), second])

    every, lengths = (
        range(len(old)),
        [(len(a), gap, len(b)) for a, gap, b in zip(old.values, between, new.values, strict=True)],
    )
    _check_size(list(map(sum, lengths)))
    data = Data(
        [end_to_end(old.values[own], own, new.values[own]) for own in every],
        old.container.joined(alignment.in_fitted_zone(old, new.container), lengths),
        new.faults | old.faults,
        new.notes,
        inserted=new.inserted,
        terms=old.terms and replace(old.terms, exog=[end_to_end(old.terms.exog[own], own, rows[own]) for own in every]),
    )
    bounds = {own: end_to_end(old.pairs(own), own, new.pairs(own)) for own in sorted({*old.bounds, *new.bounds})}
    return _carried(record, data.with_bounds(bounds), np.arange(len(old)), refit)


def _check_size(lengths: list[int]) -> None:
    for size, limit, what in ((max(lengths), MAX_LENGTH, "series"), (sum(lengths), MAX_VALUES, "batch")):
        if size > limit:
            raise ValueError(
                f"the limit is {limit:,} values in a {what}, and with the new rows this has {size:,}; "
                "use apply on the recent rows alone"
            )


def _carried(record: FitRecord, data: Data, picked: np.ndarray, refit: bool) -> FitRecord:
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
    notes = tuple(note for note in record.notes if note != _BORROWED)
    if not refit:
        return FitRecord(data, [_screened(own) for own in cohorts], (*notes, _BORROWED))
    return estimation.fitted(data, [part for own in cohorts for part in _restarted(replace(own, basis=None))], notes)


def _restarted(cohort: Cohort) -> list[Cohort]:
    """A series that failed before has nothing to start from."""
    warm = cohort.estimates.usable & cohort.solver.maximises
    kept, others = (cohort.take(np.flatnonzero(own)) for own in (warm, ~warm))
    return [own for own in (kept.starting_from(kept.estimates.parameters), others) if len(own)]


def _screened(cohort: Cohort) -> Cohort:
    """With a status for each series that no parameters could serve."""
    data = cohort.data

    def fault(series: int) -> int:
        values = data.values[series]
        if series in data.faults or np.isinf(values).any():
            return data.faults.get(series, (Status.INFINITE,))[0]
        return Status.ALL_MISSING * bool(np.isnan(values).all())

    codes = np.array([fault(member) for member in cohort.members.tolist()])
    sound, failed = np.flatnonzero(codes == 0), np.flatnonzero(codes)
    pieces = (sound, cohort.estimates.take(sound)), (failed, Estimates.failed(codes[failed], cohort.spec.size))
    return replace(cohort, estimates=Estimates.merged(pieces))
