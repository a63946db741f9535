"""What is known of each gap by its own time: a Kalman filter on the host, which compiles nothing and draws nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use.
from jaxtyping import Float

Rows = Float[np.ndarray, "time series"]

# The variance of the level before the first row, in units of an innovation's.
_VAGUE = 1e6


class Dynamics(NamedTuple):
    """An autoregression of one series or several."""

    lags: tuple[int, ...]
    phi: Float[np.ndarray, "lags series series"]
    drive: Float[np.ndarray, "#time series"]
    """The intercept at each time."""
    scatter: Float[np.ndarray, "series series"]
    nu: float | None


def filtered(
    model: Dynamics, values: Rows, usual: Rows, limits: np.ndarray | None = None, ahead: bool = False
) -> tuple[Rows, Rows]:
    """The mean and the variance of each value given its own row and all earlier ones.

    The state is the missing values within the longest lag. It is exact for Gaussian innovations, and its means are for
    t innovations too at a row whose lags were all observed. Otherwise a row counts by its expected weight.

    Args:
        model: The model.
        values: The series, with NaN for each gap and each censored value.
        usual: The guess at the rows before the first, which may be off by any one amount in each series.
        limits: For a single series, the bounds (time, 2) of its censored values, and otherwise NaN.
        ahead: Whether to give each value's mean and squared scale given the earlier rows alone.
    """
    span, size, lags = max(model.lags, default=0), values.shape[1], np.array(model.lags, int)
    missing, drive = np.isnan(values), np.broadcast_to(model.drive, values.shape)
    filled, variances = np.vstack([np.broadcast_to(usual, (span, size)), values]), np.zeros(values.shape)
    by_lag, found = np.zeros((span + 1, size, size)), values.copy()
    by_lag[lags] = model.phi
    times, series = np.divmod(np.arange(span * size), size)
    covariance = np.kron(np.eye(span), model.scatter) + np.kron(
        np.full((span, span), _VAGUE), model.scatter * np.eye(size)
    )
    touched = np.convolve(np.r_[np.ones(span), missing.any(1)], np.ones(span + 1))[span : len(filled)]
    last = np.nonzero(missing)[0].max(initial=-1) + 1
    for row in range(len(values)) if ahead else np.flatnonzero(touched[:last]):
        now, absent = row + span, missing[row]
        if stale := np.searchsorted(times, row):
            times, series, covariance = times[stale:], series[stale:], covariance[stale:, stale:]
        slopes = by_lag[now - times, :, series]
        if not (ahead or absent.any() or slopes.any()):
            continue
        across, mean = covariance @ slopes, drive[row] + np.einsum("lij,lj->i", model.phi, filled[now - lags])
        variance, errors = slopes.T @ across + model.scatter, (values[row] - mean)[~absent]
        before = mean, variance.diagonal().copy()
        if model.nu is not None and len(errors):
            distance = errors @ np.linalg.solve(variance[~absent][:, ~absent], errors)
            variance += model.scatter * ((model.nu + distance) / (model.nu + len(errors)) - 1)
        across = np.vstack([across, variance[absent]])
        if absent.any():
            grown = np.empty((len(across), len(across)))
            grown[: len(times), : len(times)], grown[len(times) :] = covariance, across[:, absent].T
            grown[:, len(times) :], filled[now, absent], covariance = across[:, absent], mean[absent], grown
            times, series = np.append(times, [now] * absent.sum()), np.append(series, np.flatnonzero(absent))
        if len(errors):
            gains = np.linalg.solve(variance[~absent][:, ~absent], across[:, ~absent].T)
            filled[times, series] += errors @ gains
            covariance -= across[:, ~absent] @ gains
        elif limits is not None and limits[row, 0] < limits[row, 1]:
            # A censored value's law is cut at its bounds, and taken for the normal one with the same two moments.
            gains, ends = across[:, 0] / np.sqrt(variance[0, 0]), (limits[row] - mean) / np.sqrt(variance[0, 0])
            shift, kept = np.nan_to_num(scipy.stats.truncnorm.stats(*ends, moments="mv"))
            filled[times, series] += gains * np.clip(shift, *ends)
            covariance -= np.outer(gains, gains) * (1 - np.clip(kept, 0, 1))
        found[row], variances[row, absent] = filled[now], covariance.diagonal()[len(times) - absent.sum() :]
        if ahead:
            found[row], variances[row] = before
    return found, variances.clip(0)


def from_the_past(model: Dynamics, values: Rows, stationary: bool, limits: np.ndarray | None = None) -> Rows:
    """The means of `filtered` under a steady drive. Only a stationary model says anything before a first value."""
    begun = np.maximum.accumulate(~np.isnan(values), 0)
    if stationary:
        mean = np.linalg.solve(np.eye(values.shape[1]) - model.phi.sum(0), model.drive[0])
        return filtered(model, values, mean[None], limits)[0]
    first, found = int(begun.all(1).argmax()), values.copy()
    if begun[first].all():
        latest = pd.DataFrame(values[: first + 1]).ffill().to_numpy()
        found[first:] = filtered(model, values[first:], latest[-1:], None if limits is None else limits[first:])[0]
        found[:first] = latest[:-1]
    return found
