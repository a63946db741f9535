"""Tell the user what went wrong in a fit, once."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from jaxar._data.data import Data
from jaxar._models.status import FIRST_FAILURE, Status

if TYPE_CHECKING:
    from jaxar._fitting.result import Fit

_NAMED = 3


class FitWarning(UserWarning):
    """Something about a fit that its numbers do not show."""


def _particulars(fit: "Fit", series: int, status: Status) -> str:
    data = fit._fitted
    if series in data.faults and data.faults[series][1]:
        return f" ({data.faults[series][1]})"
    if status == Status.INFINITE:
        return f" (the first is at position {np.isinf(fit._data.values[series]).argmax()})"
    if status == Status.TOO_SHORT:
        return f" (it has {len(data.observed(series)[0])})"
    return ""


def failure(fit: "Fit", series: int) -> str:
    status = Status(fit._status[series])
    return f"cannot fit {fit._data.form.describe(series)}: {status.message}{_particulars(fit, series, status)}"


def _transposed(data: Data) -> list[str]:
    form, length = data.form, len(data.values[0])
    if form.kind not in ("array", "table") or length >= 20 or len(data) < 3 * length or len(form.shape) != 1:
        return []
    rule = "An array has time along its last axis" if form.kind == "array" else "A table has time down its rows"
    return [f"These are {len(data):,} series of only {length} values. {rule}: is this one transposed?"]


def announce(fit: "Fit") -> "Fit":
    """Raise for a lone series that failed, and otherwise give one warning for everything amiss."""
    status, form = fit._status, fit._data.form
    if not form.shape and status[0] >= FIRST_FAILURE:
        raise ValueError(failure(fit, 0))
    lines = []
    failed = int((status >= FIRST_FAILURE).sum())
    if failed:
        lines.append(f"{failed:,} of {len(status):,} series could not be fitted, and have NaN parameters.")
    for code in np.unique(status[status > Status.NU_AT_BOUND])[::-1]:
        members = np.flatnonzero(status == code)
        names = ", ".join(form.describe(member) for member in members[:_NAMED])
        more = f" and {len(members) - _NAMED:,} more" if len(members) > _NAMED else ""
        lines.append(f"{names[0].upper()}{names[1:]}{more}: {Status(code).message}.")
    lines += _transposed(fit._data)
    lines += fit._data.notes if fit._data.inserted else ()
    lines += fit._cautions
    if lines:
        warnings.warn("\n".join(lines), FitWarning, stacklevel=3)
    return fit


def repeats(data: Data, members: np.ndarray) -> tuple[str, ...]:
    """A caution for series whose ties stop short of a collapse, but still shrink sigma2 and nu."""
    tied = []
    for member in members:
        values = data.values[member]
        if 4 * np.count_nonzero(values[1:] == values[:-1]) > len(values) - np.count_nonzero(np.isnan(values)):
            tied.append(member)
    if not tied:
        return ()
    others = f" and {len(tied) - 1:,} more" if len(tied) > 1 else ""
    return (
        f"In {data.form.describe(tied[0])}{others}, over a quarter of the values repeat the one before. Such ties "
        "pull sigma2 and nu down; if they are stale readings, mark them as missing.",
    )
