"""The gaps of some series: where they are, and which are left empty."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Integer

from jaxar._data.data import Data
from jaxar._data.seasons import rows_of
from jaxar._models.terms import read_span


def runs_of(marked: Bool[np.ndarray, " time"]) -> tuple[Integer[np.ndarray, " runs"], Integer[np.ndarray, " runs"]]:
    """The first position and the length of each run."""
    ends = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return ends[::2], ends[1::2] - ends[::2]


def longest_gaps(data: Data, max_gap: Any) -> list[float]:
    """For each series, the longest gap to fill, in rows. `max_gap` is in steps, or a duration, or None for any."""
    if not isinstance(span := np.inf if max_gap is None else read_span(max_gap), str):
        if not span >= 0:
            raise ValueError(f"max_gap is a number of steps, or a duration such as '3h', and not {max_gap!r}")
        return [span] * len(data)
    rows = [rows_of(span, form.index, "max_gap") + 1e-9 for form in data.container.items or [data.container]]
    return rows if data.container.items else rows * len(data)


def leave_gaps(data: Data, filled: list[np.ndarray], max_gap: Any, edges: bool = True) -> list[np.ndarray]:
    """Empty again, in place, the gaps that are too long, and unless `edges` those at the ends."""
    for series, longest in enumerate(longest_gaps(data, max_gap)) if max_gap is not None or not edges else ():
        missing = np.isnan(data.dense(series))
        before = np.cumsum(~missing)
        unwanted = (np.bincount(before, missing)[before] > longest) | (not edges and np.isin(before, [0, *before[-1:]]))
        filled[series][..., missing & unwanted] = np.nan
    return filled


def table_of_gaps(data: Data) -> pd.DataFrame:
    """A row for each run of missing values: its series, its first and last time, and its length."""
    frames = []
    for series in range(len(data)):
        missing = np.isnan(data.dense(series)) & ~data.container.holds_text(series, len(data.dense(series)))
        starts, lengths = runs_of(missing)
        labels, name = data.container.labels(series, len(missing)).to_flat_index(), data.container.name(series)
        columns = {"start": labels[starts], "end": labels[starts + lengths - 1], "length": lengths}
        frames.append(pd.DataFrame({"series": [name] * len(starts), **columns}))
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
