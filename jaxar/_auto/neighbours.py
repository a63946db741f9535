"""What other series say of one, wherever their times overlap with its own."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jaxar._auto.classes import LONGEST_SHORT, Reach
from jaxar._auto.periods import Series
from jaxar._auto.smoother import straight
from jaxar._data.data import Data

Columns = Float[np.ndarray, "series time"]
Places = list[int] | Integer[np.ndarray, " places"]
Rows = Mapping[int, Integer[np.ndarray, " time"]]
"""The position of each row of some series among the times of them all."""

_MOST_NEIGHBOURS, _LEAST_OVERLAP, _BLOCK = 10, 30, 512
# Series whose times have so little in common that they would take this many times the room have no neighbours.
_MOST_ROOM = 20


def rows_in_common(data: Data, members: Collection[int]) -> Rows:
    """Where the rows of these series lie among all their times. It is empty if their labels cannot be compared."""
    items, lengths = data.container.items, {len(data.values[series]) for series in members}
    indexes = {series: index for series in members if items and (index := items[series].index) is not None}
    labels = list(indexes.values())
    if len(lengths) == 1 and all(index.equals(labels[0]) for index in labels):
        return dict.fromkeys(members, np.arange(*lengths))
    if not 0 < len(labels) == len(members) or not all(own.is_unique and own.dtype == labels[0].dtype for own in labels):
        return {}
    times = reduce(pd.Index.union, labels)
    if len(times) * len(indexes) > _MOST_ROOM * sum(map(len, indexes.values())):
        return {}
    return {series: times.get_indexer(index) for series, index in indexes.items()}


def at_rows(values: Mapping[int, Series], rows: Rows, wanted: np.ndarray) -> Columns:
    """These series at the wanted positions among the times of all."""
    columns = np.full((len(values), 1 + max(wanted.max(), *(rows[series].max() for series in values))), np.nan)
    for column, (series, own) in zip(columns, values.items(), strict=True):
        column[rows[series]] = own
    return columns[:, wanted]


def largest(sizes: Float[np.ndarray, " series"], most: int) -> Integer[np.ndarray, " picked"]:
    """The places of at most so many of the largest sizes that are not 0, the largest first."""
    places = np.flatnonzero(sizes)
    if len(places) > most:
        places = places[sizes[places] >= np.partition(sizes[places], -most)[-most]]
    return places[np.argsort(-sizes[places], kind="stable")[:most]]


class Correlations:
    """The correlations among some series of changes about 0, in which an exact 0 is unknown."""

    def __init__(self, changes: Columns) -> None:
        self.changes, self.squares, self.seen = changes, np.square(changes), (changes != 0).astype(float)

    def beyond(
        self, errors: float | Float[np.ndarray, "own 1"], own: Places, others: Places | slice = slice(None)
    ) -> Float[np.ndarray, "own others"]:
        """The size of each correlation of two different series that is over this many standard errors, and else 0."""
        changes, squares, seen = self.changes, self.squares, self.seen
        products = np.abs(changes[own] @ changes[others].T)
        sure = products > errors * np.sqrt(squares[own] @ squares[others].T)
        sure &= np.arange(len(seen))[others] != np.array(own)[:, None]
        return sure * products / np.sqrt((squares[own] @ seen[others].T) * (seen[own] @ squares[others].T) + 1e-300)


def closest(departures: Mapping[int, Series], rows: Rows, wanted: Sequence[int]) -> dict[int, list[int]]:
    """For each wanted series, those whose changes go with its own more than chance allows, the closest first."""
    names = np.array(list(departures))
    columns = np.ascontiguousarray(at_rows(departures, rows, np.arange(1 + max(own.max() for own in rows.values()))))
    places, closeness = np.flatnonzero(np.isin(names, wanted)), []
    steps = [Correlations(_tamed(columns[:, lag::lag] - columns[:, :-lag:lag])) for lag in (1, 8)]
    for block in np.array_split(places, -(-len(places) // _BLOCK)):
        sizes = np.add(*(step.beyond(np.sqrt(2 * np.log(len(names))) + 2.5, block) for step in steps))
        closeness += [names[largest(row, _MOST_NEIGHBOURS)].tolist() for row in sizes]
    return dict(zip(names[places].tolist(), closeness, strict=True))


def _tamed(changes: Columns) -> Columns:
    """The changes over their usual size, clipped, and 0 where they are unknown."""
    known = ~np.isnan(changes)
    sizes = np.sum(np.abs(changes), 1, where=known) / np.maximum(known.sum(1), 1)
    return np.nan_to_num(changes / (sizes[:, None] + 1e-100)).clip(-3, 3)


def bridged(values: Series) -> Series:
    """The series with straight lines across its short gaps."""
    missing = np.isnan(values)
    if missing.all():
        return values
    return np.where(np.add(*Reach.of(missing)) <= LONGEST_SHORT + 1, straight(values[None])[0], values)


def _covariances(columns: Columns, lags: Sequence[int]) -> Float[np.ndarray, "series series"]:
    """The covariances of the changes over these lags, in which each lag counts alike for the first series."""
    total = np.zeros((len(columns),) * 2)
    for lag in lags:
        changes = columns[:, lag:] - columns[:, :-lag]
        # Covariances over different times would disagree by more than close neighbours differ.
        changes = changes[:, ~np.isnan(changes[0])]
        seen, changes = 1.0 * ~np.isnan(changes), np.nan_to_num(changes)
        squares, counts = np.square(changes) @ seen.T, seen @ seen.T
        sizes = np.sqrt(np.diagonal(squares) / np.maximum(np.diagonal(counts), 1))
        correlations = changes @ changes.T / np.sqrt(squares * squares.T + 1e-300) * (counts >= _LEAST_OVERLAP)
        total += correlations * np.outer(sizes, sizes) / (sizes[0] ** 2 + 1e-300)
    return total


def regressed(levels: Series, others: Columns, lags: Sequence[int]) -> Series:
    """What the others that have a value at each time predict of `levels`, from how their changes go together."""
    covariances, shared = _covariances(np.vstack([levels, others]), lags), ~np.isnan(others - levels)
    sizes = np.sqrt(np.diagonal(covariances)) + 1e-100
    # Covariances that are taken pair by pair need not be positive definite.
    roots, vectors = np.linalg.eigh(covariances / np.outer(sizes, sizes))
    covariances = (vectors * (np.maximum(roots, 0) + 0.01)) @ vectors.T * np.outer(sizes, sizes)
    slopes = covariances[0, 1:] / covariances[0, 0]
    offsets = np.sum(others - slopes[:, None] * levels, 1, where=shared) / np.maximum(shared.sum(1), 1)
    centred = others - (offsets + slopes * np.nanmean(levels))[:, None]
    codes, places = np.unique(2 ** np.arange(len(others)) @ ~np.isnan(others), return_inverse=True)
    present = (codes[:, None] >> np.arange(len(others))) & 1
    matrices = covariances[1:, 1:] * present[:, :, None] * present[:, None] + np.eye(len(others)) * (
        1 - present[:, None]
    )
    weights = np.linalg.solve(matrices, (present * covariances[0, 1:])[..., None])[..., 0]
    return np.nanmean(levels) + (weights[places].T * np.nan_to_num(centred)).sum(0)
