"""A fit's parameters on other data, or on its own with later rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar import Freq, follow, labels
from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.reading import Keys, read, read_sequel
from jaxar._data.regression import with_known_terms
from jaxar._data.transforms import Transform
from jaxar._models.status import Status
from jaxar._results import estimation
from jaxar._results.forecast import later_exog
from jaxar._results.record import Cohort, FitRecord
from jaxar._runtime.estimates import Estimates

_BORROWED = "The parameters and their standard errors come from the data that was fitted before."


def applied(record: FitRecord, y: Any, keys: Keys, freq: Freq, exog: Any, refit: bool) -> FitRecord:
    known = record.data
    data = read(y, freq, keys=Keys.like(known.container, y) if keys == Keys() else keys)
    picked, terms = _matched(known.container, data.container), known.terms
    if terms is not None:
        counted = terms.trend or any(not isinstance(wave.period, str) for wave in terms.waves)
        pairs = [
            (old * bool(known.container.items), new * bool(data.container.items))
            for new, old in enumerate(picked.tolist())
        ]
        shifts = {own: _shift(known.container.one(own[0]), data.container.one(own[1])) for own in set(pairs) if counted}
        starts = np.array([shifts.get(own, 0) for own in pairs]) + (0 if terms.starts is None else terms.starts[picked])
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
    data = Data(
        [end_to_end(old.values[own], own, new.values[own]) for own in every],
        old.container.joined(new.container, lengths),
        new.faults | old.faults,
        new.notes,
        inserted=new.inserted,
        terms=old.terms and replace(old.terms, exog=[end_to_end(old.terms.exog[own], own, rows[own]) for own in every]),
    )
    bounds = {own: end_to_end(old.pairs(own), own, new.pairs(own)) for own in sorted({*old.bounds, *new.bounds})}
    return _carried(record, data.with_bounds(bounds), np.arange(len(old)), refit)


def _matched(old: Container, new: Container) -> np.ndarray:
    """For each new series, the fitted one whose parameters it takes: by name where both have names."""
    count = int(np.prod(new.shape))
    if not old.shape:
        return np.zeros(count, int)
    if all(own.outer is not None or own.names is not None for own in (old, new)):
        known, wanted = old.series_index(), new.series_index()
        if old.cube and wanted.nlevels > 1 and set(wanted.names) == set(known.names):
            wanted = wanted.reorder_levels(known.names)  # pyright: ignore[reportAttributeAccessIssue]
        known, wanted = known.to_flat_index(), wanted.to_flat_index()
        if not known.equals(wanted):
            if not known.is_unique or (found := known.get_indexer(wanted)).min() < 0:
                name = next((own for own in wanted if list(known).count(own) != 1), wanted[0])
                raise ValueError(f"the fit has no one series {name!r}, so there are no parameters for it")
            return found
    elif old.shape != new.shape:
        raise ValueError(f"the new data has batch shape {new.shape}, and the fit has {old.shape}")
    return np.arange(count)


def _shift(old: Container, new: Container) -> int:
    """The position of the new data's first row on the fitted grid. Data without labels starts at 0 again."""
    first, second = old.index, new.index
    if first is None or second is None or not len(second) or second.equals(pd.RangeIndex(len(second))):
        return 0
    if second[0] in first and first.is_unique:
        return int(first.get_indexer(second[:1])[0])
    if first[0] in second and second.is_unique:
        return -int(second.get_indexer(first[:1])[0])
    if old.step == "rows" or labels.is_numeric(first) != labels.is_numeric(second):
        return 0
    try:
        return len(first) + follow(first, old.step, second[:1], "trust")[1]
    except ValueError as error:
        try:
            return -len(second) - follow(second, old.step, first[:1], "trust")[1]
        except ValueError:
            raise ValueError(f"the trend and the seasons count the rows of the fit's grid, and {error}") from None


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
