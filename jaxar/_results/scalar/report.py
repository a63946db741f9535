"""Tell the user what went wrong in a fit, once."""

from collections.abc import Sequence

import numpy as np

from jaxar._data.data import Data
from jaxar._models.status import FIRST_FAILURE, Status, has_converged
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._results.warning import warn
from jaxar._runtime.buckets import count_in_each

_NAMED = 3


def _particulars(record: FitRecord, series: int, status: Status) -> str:
    data = record.fitted
    if series in data.faults and data.faults[series][1]:
        return f" ({data.faults[series][1]})"
    if status == Status.INFINITE:
        return f" (the first is at position {np.isinf(record.data.values[series]).argmax()})"
    if status == Status.TOO_SHORT:
        if series in data.bounds:
            return f" (it has {np.isfinite(data.bounds[series]).all(1).sum()} that are not open on one side)"
        return f" (it has {len(data.observed(series)[0])})"
    return ""


def failure(record: FitRecord, series: int) -> str:
    name, status = record.data.container.describe(series), Status(record.status[series])
    return f"cannot fit {name}: {status.message}{_particulars(record, series, status)}"


def _transposed(data: Data) -> list[str]:
    container, length = data.container, len(data.values[0])
    flat = container.kind in ("array", "table") and len(container.shape) == 1 and not container.cube
    if not flat or length >= 20 or len(data) < 3 * length:
        return []
    rule = "An array has time along its last axis" if container.kind == "array" else "A table has time down its rows"
    return [f"These are {len(data):,} series of only {length} values. {rule}: is this one transposed?"]


def announce(record: FitRecord) -> FitRecord:
    """Raise for a lone series that failed, and otherwise give one warning for everything amiss."""
    status, container = record.status, record.data.container
    if not container.shape and status[0] >= FIRST_FAILURE:
        raise ValueError(failure(record, 0))
    lines = []
    if failed := int((status >= FIRST_FAILURE).sum()):
        lines.append(f"{failed:,} of {len(status):,} series could not be fitted, and have NaN parameters.")
    for code in np.unique(status[~has_converged(status)])[::-1]:
        members = np.flatnonzero(status == code)
        names = ", ".join(container.describe(member) for member in members[:_NAMED])
        more = f" and {len(members) - _NAMED:,} more" if len(members) > _NAMED else ""
        named = _particulars(record, members[0], Status(code)) * (code in (Status.COLLINEAR, Status.COVARIATE_MISSING))
        lines.append(f"{names[0].upper()}{names[1:]}{more}: {Status(code).message}{named}.")
    lines += _transposed(record.data)
    lines += record.data.notes if record.data.inserted else ()
    lines += record.cautions
    if lines:
        warn("\n".join(lines))
    return record


def repeats(data: Data, members: Sequence[int]) -> tuple[str, ...]:
    """A caution for series whose ties stop short of a collapse, but still shrink sigma2 and nu."""
    series = [data.exact(member) if member in data.bounds else data.values[member] for member in members]
    ties = count_in_each(series, lambda values: np.r_[False, values[1:] == values[:-1]], skipped=1)
    suspects = np.flatnonzero(ties)
    series = [series[place] for place in suspects.tolist()]
    observed = np.fromiter(map(len, series), int, len(series)) - count_in_each(series, np.isnan)
    tied = [members[place] for place in suspects[4 * ties[suspects] > observed]]
    if not tied:
        return ()
    others = f" and {len(tied) - 1:,} more" if len(tied) > 1 else ""
    return (
        f"In {data.container.describe(tied[0])}{others}, over a quarter of the values repeat the one before. Such ties "
        "pull sigma2 and nu down; if they are stale readings, mark them as missing.",
    )


def forgetful(cohorts: Sequence[Cohort]) -> list[int]:
    """The series whose models have lags, but carry next to nothing of a value forward."""
    sizes = ((cohort, np.abs(cohort.estimates.parameters[:, 1 : cohort.spec.order + 1]).sum(1)) for cohort in cohorts)
    return [int(member) for cohort, size in sizes if cohort.spec.order for member in cohort.members[size < 0.1]]


def flattened(record: FitRecord) -> tuple[str, ...]:
    """A caution for series whose phi is near zero, though neighbours share a side of the median too often for that."""
    data = record.fitted
    for member in forgetful([cohort for cohort in record.usable if "phi" not in cohort.spec.known]):
        values, times = data.observed(member)
        sides = np.sign(values - np.median(values))
        agreement = (sides[1:] * sides[:-1])[np.diff(times) == 1]
        # At a correlation of 0.1 the mean agreement is 0.064.
        if abs(agreement.sum()) > 0.064 * len(agreement) + 3.5 * np.sqrt(len(agreement)):
            return (
                f"In {data.container.describe(member)}, phi is near zero though neighbouring values go together. A "
                "wild value may have dragged it there: see outliers() and without_spikes(), or --drop-spikes.",
            )
    return ()
