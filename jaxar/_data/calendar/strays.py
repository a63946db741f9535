"""Refuse a mistyped time before it stretches the grid."""

import numpy as np

from jaxar._data.calendar.lattice import MAX_POSITIONS, RowNames, show

TRUST = "trust"
# More rows than this on the far side of a hole make it an outage.
_FEW = 8
_DAY = 86_400.0


def refuse_strays(times: np.ndarray, order: np.ndarray, rows: RowNames, freq: str | None, least: int = 100) -> None:
    """Raise if a few of the sorted times lie at least `least` usual steps from the rest, and implausibly far.

    `order` is the place that each had before sorting.
    """
    few, dated = min(_FEW, len(times) // 4), times.dtype.kind == "M"
    if not few:
        return
    distances = np.diff(times) / np.timedelta64(1, "s") if dated else np.diff(times.astype(float))
    inner = distances[few:-few]
    if not (inner > 0).any():
        return
    step, widest = np.quantile(inner[inner > 0], 0.5, method="lower"), inner.max()
    # The innermost hole comes first, so that all the rows beyond it are named.
    for count in range(few, 0, -1):
        for hole, strays in ((-count, np.arange(-count, 0)), (count - 1, np.arange(count))):
            distance = distances[hole]
            steps = distance / step
            if steps <= least or (distance < 3 * widest and steps < 1e6):
                continue
            # A few rows of the next session, after a night or a weekend, are no mistake.
            beyond_span = distance > 2 * inner.sum() and (not dated or distance > 5 * _DAY or steps > 1e5)
            another_year = dated and distance > 300 * _DAY and steps > 1000
            if beyond_span or another_year or steps > 1e6 or _out_of_place(order, strays):
                first = strays[order[strays].argmin()]
                raise _mistyped(rows, first, count, rows.labels[hole - 1 if hole < 0 else count], steps, freq)


def _out_of_place(order: np.ndarray, strays: np.ndarray) -> bool:
    """Whether these rows stand among others that are all in order."""
    others = np.delete(order, strays)
    ordered = len(np.unique(np.sign(np.diff(others)))) == 1
    return ordered and bool(((order[strays] > others.min()) & (order[strays] < others.max())).all())


def _mistyped(rows: RowNames, row: int, count: int, nearest: object, steps: float, freq: str | None) -> ValueError:
    company = f", as do those of {count - 1} more {'rows' if count > 2 else 'row'}" if count > 1 else ""
    trusting = f"{freq},{TRUST}" if freq and " " not in freq else TRUST
    way_out = f"If it is real, set freq to {trusting} (freq='{trusting}', --freq {trusting}) to make gaps up to it"
    if steps > MAX_POSITIONS:
        way_out = f"No grid can reach it, since the limit is {MAX_POSITIONS:,} positions"
    return ValueError(
        f"The time in {rows.name(row)} is likely mistyped: it lies far from the rest{company}, with {steps:,.0f} "
        f"usual steps of nothing next to {show(nearest)}. Correct it or remove the row. {way_out}."
    )
