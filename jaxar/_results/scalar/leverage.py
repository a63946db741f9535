"""The degrees of freedom of each estimate's error, which widen its interval beyond Wald's.

Under heavy tails a few windows with large lags hold most of the information on phi. If one held it all, the error would
follow the innovations' own t law, and with k equal shares it is close to a t with k·nu degrees of freedom.
"""

import numpy as np
from jaxtyping import Float

from jaxar._models.innovations import StudentT
from jaxar._results.scalar.record import Cohort


def degrees(cohort: Cohort, covariance: Float[np.ndarray, "members size size"]) -> Float[np.ndarray, "members size"]:
    """Each estimate's degrees of freedom. They are finite only for the intercept, phi and beta of a plain t fit."""
    spec, data, found = cohort.spec, cohort.data, np.full(covariance.shape[:2], np.inf)
    if spec.law is not StudentT or spec.layered:
        return found
    size, lags = 1 + spec.order + spec.terms, np.array((0, *spec.lags))
    for place, (member, parameters) in enumerate(zip(cohort.members, cohort.estimates.parameters, strict=True)):
        (intercept,), phi, beta, (sigma2, nu) = np.split(parameters, [1, 1 + spec.order, size])
        y = data.dense(member)
        design = data.dense_design(member) if spec.terms else np.empty((len(y), 0))
        rest, polynomial = y - design @ beta, np.append(1, -phi)
        times = np.arange(lags[-1], len(y))[:, None] - lags
        if not len(times := times[~np.isnan(rest[times]).any(1)]):
            continue
        columns = sum(factor * design[column] for factor, column in zip(polynomial, times.T, strict=True))
        slopes = np.column_stack([np.ones(len(times)), rest[times[:, 1:]], columns]) @ covariance[place, :size, :size]
        weights = 1 / (nu + np.square(rest[times] @ polynomial - intercept) / sigma2)
        with np.errstate(invalid="ignore"):
            shares = weights[:, None] * np.square(slopes / np.abs(slopes).max(0))
            count = np.square(shares.sum(0)) / np.square(shares).sum(0)
        # The windows beside gaps are taken to be like the complete ones.
        found[place, :size] = np.where(count > 0, nu * count * np.count_nonzero(~np.isnan(y)) / len(times), np.inf)
    return found
