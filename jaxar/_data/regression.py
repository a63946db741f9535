"""From `exog`, `trend` and `seasons` to a batch's terms, with their harmonics chosen and their faults found."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from jaxar._data import seasons as cycles
from jaxar._data.data import Data, Fault
from jaxar._data.exog import read_exog
from jaxar._data.terms import Design, Terms
from jaxar._data.transforms import Transform
from jaxar._models.spec import Spec
from jaxar._models.status import Status
from jaxar._models.terms import Period, Seasons, check_columns, read_seasons, read_trend, waves

MOST_HARMONICS = 16
# Shares of a column's square that the columns before it leave: of rounding, of too little to fit, and to choose.
_ALIASED, _COLLINEAR, _WEAK = 1e-14, 1e-11, 1e-4


def with_terms(data: Data, transform: Transform, spec: Spec, exog: Any, trend: Any, seasons: Seasons) -> Data:
    degree, asked = read_trend(trend), read_seasons(seasons)
    if exog is None and not degree and not asked:
        return data
    names, rows = ((), [np.empty((len(y), 0)) for y in data.values]) if exog is None else read_exog(exog, data)
    steps = {period: cycles.steps_in(period, data.container.one(0).index) for period in asked}
    offered = waves({period: count or min(int(steps[period] // 2), MOST_HARMONICS) for period, count in asked.items()})
    first = len(names) + degree
    terms = Terms(names, rows, degree, tuple(offered), np.ones((len(data), check_columns(first + len(offered))), bool))
    for name in set(names) & set(terms.names[len(names) :]):
        raise ValueError(f"the covariate {name!r} has the name of a term of the trend or the seasons; rename it")

    fitted, free, faults, shapes = transform.apply(replace(data, terms=terms)), terms.free.copy(), {}, {}
    # Where two seasons share a wave, the shorter keeps it.
    by_length = first + np.argsort([steps[wave.period] for wave in offered], kind="stable")
    periods = (period for period, count in asked.items() if not count)
    open_ = {period: np.array([wave.period == period and wave.harmonic for wave in offered], int) for period in periods}
    for series, values in enumerate(fitted.values):
        design, seen = fitted.design(series), np.isfinite(values)
        if offered:
            if (key := (len(values), series * (data.container.kind == "list" or bool(data.times)))) not in shapes:
                shapes[key] = _shares(design[:, by_length], True, len(values) / 2) > _ALIASED
            free[series, by_length] = shapes[key]
        fault = _absent(fitted, series, design, transform.differenced)
        if not (fault or series in fitted.faults) and open_:
            free[series] = _choose(values[seen], design[seen], free[series], first, open_)
        elif open_:
            free[series, first:] &= sum(open_.values()) <= 1
        if series not in fitted.faults and (fault := fault or _collinear(terms, design, seen, free[series], spec)):
            faults[series] = fault
    if len(faults) == len(data):
        raise ValueError(f"cannot fit {data.container.describe(0)}: {faults[0][0].message} ({faults[0][1]})")
    kept = np.asarray(free.any(0))
    terms = replace(terms, waves=tuple(compress(offered, kept[first:])), free=free[:, kept])
    return replace(data, terms=terms if kept.any() else None, faults=faults | data.faults)


def with_known_terms(data: Data, transform: Transform) -> Data:
    """The data, whose terms are already set, with a fault for each series that lacks a covariate."""
    if data.terms is None or not data.terms.covariates:
        return data
    fitted, differenced = transform.apply(data), transform.differenced
    found = {series: _absent(fitted, series, fitted.design(series), differenced) for series in range(len(data))}
    return replace(data, faults={series: fault for series, fault in found.items() if fault} | data.faults)


def _absent(data: Data, series: int, design: Design, differenced: bool) -> Fault | None:
    assert data.terms is not None
    needed = ~np.isnan(data.values[series])
    if differenced:
        # The level after a gap is the sum of all the steps across it.
        needed = np.maximum.accumulate(needed) & np.maximum.accumulate(needed[::-1])[::-1]
    for row, column in np.argwhere(needed[:, None] & ~np.isfinite(design))[:1]:
        label = data.container.labels(series, len(design))[row if data.times is None else data.times[series][row]]
        return Status.COVARIATE_MISSING, f"{data.terms.names[column]!r} has no finite value at {label}"
    return None


def _shares(columns: Design, centred: bool, square: float | None = None) -> np.ndarray:
    """Each column's square, or `square`, less what a constant and the earlier columns explain, as a share of itself."""
    columns = columns - centred * columns.mean(0) if len(columns) else columns
    rest, shares = np.asarray(np.linalg.qr(columns, mode="r")), np.zeros(columns.shape[1])
    squares = np.maximum(np.square(rest).sum(0) if square is None else np.full(len(shares), square), 1e-300)
    for place in range(len(shares)):
        column = rest[:, place].copy()
        shares[place] = column @ column / squares[place]
        if shares[place] > _ALIASED:
            rest -= np.outer(column, column @ rest / (column @ column))
    return shares


def _collinear(terms: Terms, design: Design, seen: np.ndarray, free: np.ndarray, spec: Spec) -> Fault | None:
    columns, names = design[seen][:, free], list(compress(terms.names, free))
    if len(columns) <= len(names) + 1:
        return None
    flat = np.ptp(columns, axis=0) <= 1e-13 * np.abs(columns).max(0) if spec.centred else ~columns.any(0)
    if flat.any():
        return Status.COLLINEAR, f"{names[flat.argmax()]!r} is constant"
    if spec.random_walk and "intercept" not in spec.known:
        columns, names = np.c_[np.flatnonzero(seen), columns], ["the random walk's drift", *names]
    if (lost := _shares(columns, spec.centred) < _COLLINEAR).any():
        leading = columns[:, : lost.argmax() + 1] - spec.centred * columns[:, : lost.argmax() + 1].mean(0)
        leading /= np.linalg.norm(leading, axis=0)
        others = np.flatnonzero(np.abs(np.linalg.lstsq(leading[:, :-1], leading[:, -1])[0]) > 1e-4)[:5]
        listed = ", ".join(repr(names[other]) for other in others)
        return Status.COLLINEAR, f"{names[lost.argmax()]!r} is collinear with {listed}"
    return None


def _tamed(values: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The values with their residuals clipped, and those residuals."""
    for _ in range(3):
        residuals = values - design @ np.linalg.lstsq(design, values)[0]
        reach = 5 * np.quantile(np.abs(residuals), 0.7)
        if np.abs(residuals).max() <= reach:
            break
        values = values - residuals + (residuals := residuals.clip(-reach, reach))
    return values, residuals  # pyright: ignore[reportPossiblyUnboundVariable]


def _choose(y: np.ndarray, design: Design, free: np.ndarray, first: int, open_: dict[Period, np.ndarray]) -> np.ndarray:
    """The columns that BIC keeps, in a regression whose errors are an AR(2) from one observed value to the next.

    `open_` has, for each season that is to be chosen, the harmonic of each wave that is its own and 0 for the others.
    """
    harmonics, count = np.pad(list(open_.values()), ((0, 0), (first, 0))), len(y)
    highest = harmonics.max(0)
    while highest.max() > 1 and 3 * (free & (highest > 0)).sum() > count:
        free, highest = free & (highest < highest.max()), np.where(highest < highest.max(), highest, 0)
    if highest.max() <= 1 or count <= free.sum() + 5:
        return free & (harmonics.max(0) <= 1)
    # Lower harmonics come first, and one that the observed rows hardly tell from those is left out.
    ranked = np.flatnonzero(free)[np.argsort(highest[free], kind="stable")]
    free = free.copy()
    free[ranked] = (_shares(design[:, ranked], True) > _WEAK) | (highest[ranked] <= 1)
    columns = design[:, free] - design[:, free].mean(0)
    columns = np.c_[np.ones(count), columns / np.maximum(columns.std(0), 1e-300)]
    y, errors = _tamed(y - np.median(y), columns)
    phi, both = np.linalg.lstsq(np.c_[errors[1:-1], errors[:-2]], errors[2:])[0], np.c_[columns, y]
    both = both[2:] - phi[0] * both[1:-1] - phi[1] * both[:-2]
    root = np.asarray(np.linalg.qr(np.c_[both[:, :-1], _tamed(both[:, -1], both[:, :-1])[0]], mode="r"))

    def kept(counts: np.ndarray) -> np.ndarray:
        return free & (harmonics <= counts[:, None]).all(0)

    def criterion(counts: np.ndarray) -> float:
        chosen = root[:, :-1][:, np.r_[True, kept(counts)[free]]]
        squares = np.square(root[:, -1] - chosen @ np.linalg.lstsq(chosen, root[:, -1])[0]).sum()
        return count * np.log(squares + 1e-20 * np.square(root[:, -1]).sum() + 1e-300) + chosen.shape[1] * np.log(count)

    most = counts = np.maximum((harmonics * free).max(1), 1)
    for season in [*range(len(counts))] * min(len(counts), 2):
        options = (np.where(np.arange(len(counts)) == season, tried, counts) for tried in range(1, most[season] + 1))
        counts = min(options, key=criterion)
    return kept(counts)
