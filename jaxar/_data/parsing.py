"""One series' cells as float64, with their faults and their bounds."""

import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

from jaxar._data import limits
from jaxar._data.containers import Container
from jaxar._data.data import Data, Fault
from jaxar._models.status import Status


def _numbers(cells: np.ndarray) -> tuple[np.ndarray, Fault | None]:
    """One series as float64, and the first cell that is not a number, if any."""
    if cells.dtype.kind in "fiub":
        return cells.astype(np.float64), None
    values, fault = np.full(len(cells), np.nan), None
    for position, cell in enumerate(cells):
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, np.timedelta64):
            values[position] = float(cell)
        elif not (cell is None or cell is pd.NA or cell is np.ma.masked) and fault is None:
            fault = Status.NOT_NUMERIC, f"position {position} holds {str(cell)[:40]!r}"
    return values, fault


def parse(columns: list[np.ndarray], container: Container, words: bool) -> Data:
    parsed, faults, bounds = [_numbers(cells) for cells in columns], {}, {}
    for series, (values, fault) in enumerate(parsed):
        if fault and (found := limits.from_text(columns[series], values, words)):
            bounds[series] = limits.paired(*found)
        elif fault:
            faults[series] = limits.unlimited(columns[series], values) or fault
    return Data([values for values, _ in parsed], container, faults).with_bounds(bounds)
