"""Series padded to a few shapes, so that new data rarely compiles again."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxar._gaps.layout import Census, Layout, round_up

# With fewer values than this, compiling costs far more than padding does, and shapes are coarse.
SMALL = 50_000
_SHORTEST = 512
_LONGEST_IN_ONE_LANE = 2048
_FILLING_EFFORT = 16
_VALUES_AT_ONCE = 2**22


class Bucket(NamedTuple):
    members: np.ndarray
    """Which of the given series these are."""
    values: np.ndarray
    layout: Layout


def extent(values: np.ndarray) -> tuple[int, int]:
    """The first observed position and the one after the last."""
    missing = np.isnan(values)
    return (0, 0) if missing.all() else (int(missing.argmin()), len(values) - int(missing[::-1].argmin()))


def trimmed(values: np.ndarray) -> np.ndarray:
    return values[slice(*extent(values))]


def stack(series: Sequence[np.ndarray], length: int, padding: float = np.nan) -> np.ndarray:
    values = np.full((len(series), length), padding)
    for row, own in zip(values, series, strict=True):
        row[: len(own)] = own
    return values


def by_length(lengths: np.ndarray, effort: int = 1) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Groups of similar length, each with its padded length and whether it is small.

    `effort` is the work on each value, relative to a fit's.
    """
    ceilings = _SHORTEST * 4 ** np.ceil(np.log2(np.maximum(lengths / _SHORTEST, 1)) / 2).astype(int)
    for ceiling in np.unique(ceilings):
        members = np.flatnonzero(ceilings == ceiling)
        small = bool((len(members) == 1 and ceiling <= SMALL) or len(members) * ceiling * effort <= SMALL)
        yield members, int(ceiling) if small else round_up(int(lengths[members].max()), 8), small


def buckets(
    series: Sequence[np.ndarray], order: int, *, ends: bool = False, enough: int | None = None
) -> Iterator[Bucket]:
    """Group the series by shape.

    With `ends`, leading and trailing gaps get rows too. A series with `enough` complete windows is dense.
    """
    lengths = np.array([len(values) for values in series])
    for members, length, small in by_length(lengths, _FILLING_EFFORT if ends else 1):
        values = stack([series[member] for member in members], length)
        census = _census(values, lengths[members], order, ends)
        lanes = census.lanes() if length > _LONGEST_IN_ONE_LANE else np.ones(len(members), int)
        rows = census.rows(lanes)
        # One series with many gaps must not make all the others pay for its rows.
        excess = np.ceil(np.log2(np.maximum(rows / max(2 * np.median(rows), 64), 1)) / 2).astype(int)
        dense = census.complete >= (np.inf if enough is None else enough)
        kinds = np.stack([lanes, dense, excess * (not small)], axis=1)
        for kind in np.unique(kinds, axis=0):
            chosen = (kinds == kind).all(1)
            most = int(rows[chosen].max())
            # A forecast has very few rows, and many chains.
            coarse = (32 if ends else min(length // 4, 512)) * 4 ** np.arange(12)
            capacity = coarse[coarse >= most][0] if small else round_up(most, 8)
            yield Bucket(members[chosen], values[chosen], Layout(int(kind[0]), int(capacity), bool(kind[1])))


def _census(values: np.ndarray, lengths: np.ndarray, order: int, ends: bool) -> Census:
    missing = np.isnan(values)
    if ends:
        missing &= np.arange(values.shape[1]) < lengths[:, None]
    block = max(_VALUES_AT_ONCE // values.shape[1], 1)
    parts = [Census.of(missing[start : start + block], order, ends) for start in range(0, len(missing), block)]
    return Census(*map(np.concatenate, zip(*parts, strict=True)))
