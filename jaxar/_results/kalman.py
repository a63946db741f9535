"""One-step predictions of a system, or of one series as a system of one, by a Kalman filter on the host."""

from typing import Any

import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.

from jaxar._engines.packed.particles import Prediction
from jaxar._models.var import VAR


def anchors(model: VAR, values: np.ndarray) -> np.ndarray:
    """Each series' first value, or for an empty series the model's mean. Both arguments may have batch axes."""
    first = np.take_along_axis(values, np.isnan(values).argmin(-1)[..., None], -1)
    persistence = np.eye(values.shape[-2]) - np.sum(model.phi, -3)
    mean = np.linalg.pinv(persistence) @ np.asarray(model.intercept)[..., None]
    return np.where(np.isnan(first), mean, first)[..., 0]


def centres_and_scales(model: VAR, values: np.ndarray, drive: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of each value given all earlier rows, by series and time.

    The filter's state is the missing values within the longest lag. `drive` adds to the intercept at each time.
    """
    known = np.where(np.isnan(values).all(1, keepdims=True), anchors(model, values)[:, None], values)
    intercepts = np.broadcast_to(model.intercept + drive, values.T.shape)
    lags, scatter, nu = np.array(model.lags, int), np.asarray(model.innovations.scatter), model.innovations.nu
    span, missing = lags.max(initial=0), np.isnan(values.T)
    rows, first = np.where(missing, np.nanmedian(known, 1), values.T), int(missing.all(1).argmin())
    phi = np.zeros((span + 1, *scatter.shape))
    phi[lags] = model.phi
    means = intercepts + sum(np.roll(rows, lag, 0) @ phi[lag].T for lag in lags) + 0 * rows
    variances = np.tile(np.diagonal(scatter), (len(rows), 1))
    times, series = np.nonzero(missing[first : first + span])
    times, covariance = times + first, np.diag(np.nanvar(known, 1)[series])
    touched = np.flatnonzero(np.convolve(missing.any(1), np.ones(span + 1))[: len(rows)])
    for time in touched[touched >= first + span]:
        kept, seen = times >= time - span, ~missing[time]
        times, series, covariance = times[kept], series[kept], covariance[np.ix_(kept, kept)]
        means[time] = intercepts[time] + np.einsum("kij,kj->i", phi[lags], rows[time - lags])
        slopes = phi[time - times, :, series]
        cross = covariance @ slopes
        variance, errors = slopes.T @ cross + scatter, (rows[time] - means[time])[seen]
        variances[time] = np.diagonal(variance)
        if nu is not None:
            # A row that lies far out is put down to its weight, and says less about the gaps.
            distance = errors @ np.linalg.solve(variance[np.ix_(seen, seen)], errors)
            variance += scatter * ((nu + distance) / (nu + seen.sum()) - 1)
        rows[time, ~seen] = means[time, ~seen]
        times, series = np.r_[times, np.full((~seen).sum(), time)], np.r_[series, np.flatnonzero(~seen)]
        with_row = np.vstack([cross, variance[~seen]])
        gain = np.linalg.solve(variance[np.ix_(seen, seen)], with_row[:, seen].T).T
        rows[times, series] += gain @ errors
        enlarged = np.hstack([np.vstack([covariance, cross[:, ~seen].T]), with_row[:, ~seen]])
        covariance = enlarged - gain @ with_row[:, seen].T
    means[: first + span] = np.nan
    return means.T, np.sqrt(variances.T)


def as_prediction(means: np.ndarray, scores: np.ndarray, scales: np.ndarray, nu: Any) -> Prediction:
    """The prediction of values that lie `scores` scales from their centres, under a t law or else a normal one."""
    sides = np.array([scores, -scores])
    below, above = scipy.special.ndtr(sides) if nu is None else scipy.special.stdtr(nu, sides)
    heights = -np.square(scores) / 2 if nu is None else -(nu + 1) / 2 * np.log1p(np.square(scores) / nu)
    return Prediction(heights - np.log(scales), means, below, above)  # pyright: ignore[reportArgumentType]
