"""One-step predictions of one series, by a Kalman filter on the host, which compiles nothing."""

import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.

from jaxar._engines.packed.particles import Prediction


def centres_and_scales(
    phi: np.ndarray, lags: tuple[int, ...], sigma2: float, nu: float | None, values: np.ndarray, drive: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of each value given all earlier ones, where `drive` is the intercept at each time.

    The filter's state is the missing values within the longest lag.
    """
    missing, span = np.isnan(values), max(lags, default=0)
    known, first = np.zeros(1) if missing.all() else values[~missing], int(missing.argmin())
    filled, by_lag, back = np.where(missing, np.median(known), values), np.zeros(span + 1), np.array(lags, int)
    by_lag[back] = phi
    means = drive + sum((np.roll(filled, lag) * by_lag[lag] for lag in lags), 0 * filled)
    variances, times = np.full(len(values), sigma2), first + np.flatnonzero(missing[first : first + span])
    covariance = known.var() * np.eye(len(times))
    touched = np.flatnonzero(np.convolve(missing, np.ones(span + 1))[: len(values)])
    for time in touched[touched >= first + span]:
        kept = times >= time - span
        times, covariance = times[kept], covariance[np.ix_(kept, kept)]
        slopes = by_lag[time - times]
        across = covariance @ slopes
        means[time], variances[time] = drive[time] + phi @ filled[time - back], slopes @ across + sigma2
        error = 0 if missing[time] else filled[time] - means[time]
        # A value that lies far out is put down to its weight, and says less about the gaps.
        stretch = 1 if nu is None or missing[time] else (nu + error**2 / variances[time]) / (nu + 1)
        variance = variances[time] + sigma2 * (stretch - 1)
        if missing[time]:
            filled[time], times = means[time], np.r_[times, time]
            covariance = np.block([[covariance, across[:, None]], [across, variance]])
        else:
            filled[times] += across * error / variance
            covariance = covariance - np.outer(across, across) / variance
    means[: first + span] = np.nan
    return means, np.sqrt(variances)


def as_prediction(means: np.ndarray, scores: np.ndarray, scales: np.ndarray, nu: float | None) -> Prediction:
    """The prediction of values that lie `scores` scales from their centres, under a t law or else a normal one."""
    sides = np.array([scores, -scores])
    below, above = scipy.special.ndtr(sides) if nu is None else scipy.special.stdtr(nu, sides)
    heights = -np.square(scores) / 2 if nu is None else -(nu + 1) / 2 * np.log1p(np.square(scores) / nu)
    return Prediction(heights - np.log(scales), means, below, above)  # pyright: ignore[reportArgumentType]
