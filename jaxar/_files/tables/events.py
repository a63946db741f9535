"""The rows that a logger writes beside its readings: its settings, and events such as a changed battery."""

import numpy as np
import pandas as pd

from jaxar._files.cells import Kind, kind
from jaxar._files.tables import names
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import is_measurable, since


def find_settings(numbers: Numbers) -> np.ndarray:
    """Which rows have no time, and have a word that no row with a time has in that column."""
    sheet = numbers.sheet
    timed = [j for j, name in enumerate(sheet.header) if numbers.kind(j) is Kind.DATE or names.role(name) == "date"]
    gaps, j = min(((numbers.counts[j][Kind.GAP], j) for j in timed), default=(0, 0))
    if not 0 < gaps < len(sheet) / 2 or isinstance(sheet.columns[j], pd.Index):
        return np.zeros(len(sheet), bool)
    table = pd.DataFrame(dict(enumerate(sheet.columns)))
    timeless = table[table[j].map(kind) == Kind.GAP]
    unseen = ~timeless.isin(table.drop(timeless.index).to_dict("list"))
    words = np.asarray(unseen & (timeless.map(str).map(kind) == Kind.TEXT))
    return table.index.isin(np.asarray(timeless.index)[words.any(axis=1)])


def find_events(labels: pd.Index, groups: np.ndarray, blank: np.ndarray, remarked: np.ndarray) -> np.ndarray:
    """Which of the `blank` rows are events, since they lie off the readings' beat. The other blank rows are gaps.

    Args:
        remarked: The rows with some text. Only that tells an event at the very time of a reading from the hour
            that daylight saving repeats.
    """
    events = np.zeros(len(labels), bool)
    if not blank.any() or blank.all() or not is_measurable(labels):
        return events
    clock = since(labels, labels[0])
    every, readings = np.unique(clock), np.unique(clock[~blank])
    if len(readings) < 4:
        return events
    gaps = np.diff(every)
    lengths, counts = np.unique(gaps.round(6), return_counts=True)
    # Where the clock wanders, no one step is the commonest.
    step = lengths[counts.argmax()] if counts.max() > len(gaps) / 4 else np.median(np.diff(readings))
    slack = max(1.5 * _off_beat(np.diff(readings), step).max(), 0.12 if step > 7 * 86_400 else 1e-4)

    rows = np.flatnonzero(blank)
    nearest = readings[pd.Index(readings).get_indexer(pd.Index(clock[rows]), method="nearest")]
    apart = np.abs(nearest - clock[rows])
    place = np.searchsorted(every, clock[rows])
    neighbours = np.stack([np.r_[np.inf, gaps][place], np.r_[gaps, np.inf][place]])
    in_step = (np.abs(neighbours / step - 1) <= slack).any(axis=0) & (apart > step / 2)
    events[rows] = (apart > 0) & ~in_step & ((apart < step / 2) | (_off_beat(apart, step) > slack))

    # Among rows of one time, a reading goes first, then a plain gap.
    order = np.lexsort((remarked, blank))
    again = pd.MultiIndex.from_arrays([groups[order], clock[order]]).duplicated()
    events[order[again & (blank & remarked)[order]]] = True
    return events


def _off_beat(distances: np.ndarray, step: float) -> np.ndarray:
    return np.abs(distances / step - np.rint(distances / step))
