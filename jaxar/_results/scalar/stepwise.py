"""One-step quantiles: the family's own after exact values, and after a gap those of a forecast from that row.

With a volatility or noise they all come from the engine's filter.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.

from jaxar._models.family import Family
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._results.ask import Ask
from jaxar._results.scalar.assessment import ScalarAssessment
from jaxar._results.scalar.filling import check_covariates
from jaxar._results.scalar.forecast import recent_of
from jaxar._results.scalar.gap_laws import GapLaws
from jaxar._runtime.workers import Workers, take

_CHAINS = 64
# The asinh of the furthest quantile, in scales.
_REACH = 200


def _of_family(family: Family, levels: Sequence[float]) -> np.ndarray:
    if isinstance(family, Gaussian):
        return np.sqrt(family.sigma2) * scipy.special.ndtri(levels)
    if isinstance(family, StudentT):
        return np.sqrt(family.sigma2) * scipy.special.stdtrit(family.nu, levels)
    with Workers.of().settings():
        scale = np.sqrt(family.bulk_variance())

        def miss(place: float, level: float) -> float:
            return float(family.cdf(scale * np.sinh(place))) - level

        return scale * np.sinh([scipy.optimize.brentq(miss, -_REACH, _REACH, (level,)) for level in levels])


def quantiles(laws: GapLaws, levels: Sequence[float], rows: list[int]) -> list[np.ndarray]:
    """For so many last rows of each series, the quantiles (levels, rows) on the user's scale."""
    found, needed = [np.full((len(levels), count), np.nan) for count in rows], {}
    for number, cohort in enumerate(laws.record.usable):
        models, unsure, pasts, all_limits, filtered = laws.models(number, slice(None)), [], {}, {}, {}
        for place, member in enumerate(cohort.members.tolist()):
            model, values, limits = take(models, (place, 0)), laws.levels(member), laws.all_limits.get(member)
            times = np.arange(len(values) - rows[member], len(values))
            needed[member] = np.where(np.isnan(laws.data.values[member][times, None]), 0, laws.design(member)[times])
            if cohort.spec.layered:
                past = recent_of(laws, member, values[: len(values) - rows[member]], None, model.lags)
                filtered[member] = np.r_[past, values[times]]
                continue
            exact = values if limits is None else np.where(limits.any(1), np.nan, values)
            centres = model.intercept + exact[times[:, None] - np.array(model.lags, int)] @ model.phi
            found[member][:] = centres + _of_family(model.innovations, levels)[:, None]
            for column in np.flatnonzero(np.isnan(centres)):
                earlier = slice(times[column])
                past = recent_of(laws, member, values[earlier], None if limits is None else limits[earlier], model.lags)
                pasts[len(unsure)] = np.r_[past, np.nan]
                all_limits |= (
                    {} if limits is None else {len(unsure): np.vstack([limits[earlier][-len(past) :], [0, 0]])}
                )
                unsure.append((place, member, column))
        for member, answer in laws.step_quantiles(filtered, levels).items():
            found[member] = answer[:, answer.shape[1] - rows[member] :]
        if unsure:
            # Each such row is a series of its own, under its member's model.
            each = replace(cohort.take(np.array(unsure)[:, 0]), members=np.arange(len(unsure)))
            ahead = GapLaws(ScalarAssessment(replace(laws.record, cohorts=[each])))
            for row, answer in ahead.summarise(pasts, Ask(levels), {}, all_limits, _CHAINS).items():
                found[unsure[row][1]][:, unsure[row][2]] = answer[1:, -1]
    check_covariates(
        laws,
        laws.data.container,
        {key: np.pad(part, ((len(laws.data.values[key]) - len(part), 0), (0, 0))) for key, part in needed.items()},
        "predict",
    )
    for member in needed:
        offset = laws.offset(member)
        found[member] = laws.transform.undo(found[member] + offset[len(offset) - rows[member] :])
    return found
