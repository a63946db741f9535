"""Residuals and outliers of a vector fit, from each value's prediction given all earlier rows."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from jaxar._engines.packed.particles import Prediction
from jaxar._models.var import VAR
from jaxar._results.outliers import Findings, judged, two_sided
from jaxar._results.vector.laws import of_levels, remainders
from jaxar._results.vector.record import VarRecord
from jaxar._runtime.workers import take


def _filtered(model: VAR, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of each value, by a Kalman filter over the missing values within the longest lag."""
    lags, scatter, nu = np.array(model.lags, int), np.asarray(model.innovations.scatter), model.innovations.nu
    span, missing = lags.max(initial=0), np.isnan(values.T)
    rows, first = np.where(missing, np.nanmedian(values, 1), values.T), int(missing.all(1).argmin())
    phi = np.zeros((span + 1, *scatter.shape))
    phi[lags] = model.phi
    means = np.asarray(model.intercept) + sum(np.roll(rows, lag, 0) @ phi[lag].T for lag in lags) + 0 * rows
    variances = np.tile(np.diagonal(scatter), (len(rows), 1))
    times, series = np.nonzero(missing[first : first + span])
    times, covariance = times + first, np.diag(np.nanvar(values, 1)[series])
    touched = np.flatnonzero(np.convolve(missing.any(1), np.ones(span + 1))[: len(rows)])
    for time in touched[touched >= first + span]:
        kept, seen = times >= time - span, ~missing[time]
        times, series, covariance = times[kept], series[kept], covariance[np.ix_(kept, kept)]
        means[time], slopes = (
            model.intercept + np.einsum("kij,kj->i", phi[lags], rows[time - lags]),
            phi[time - times, :, series],
        )
        cross = covariance @ slopes
        own, errors = slopes.T @ cross + scatter, (rows[time] - means[time])[seen]
        variances[time] = np.diagonal(own)
        if nu is not None:
            # A row that lies far out is put down to its weight, and says less about the gaps.
            own += scatter * ((nu + errors @ np.linalg.solve(own[np.ix_(seen, seen)], errors)) / (nu + seen.sum()) - 1)
        rows[time, ~seen] = means[time, ~seen]
        times, series = np.r_[times, np.full((~seen).sum(), time)], np.r_[series, np.flatnonzero(~seen)]
        with_row = np.vstack([cross, own[~seen]])
        gain = np.linalg.solve(own[np.ix_(seen, seen)], with_row[:, seen].T).T
        rows[times, series] += gain @ errors
        covariance = (
            np.hstack([np.vstack([covariance, cross[:, ~seen].T]), with_row[:, ~seen]]) - gain @ with_row[:, seen].T
        )
    means[: first + span] = np.nan
    return means.T, np.sqrt(variances.T)


def predictions(model: VAR, values: np.ndarray) -> Prediction:
    (means, scales), nu = _filtered(model, values), model.innovations.nu
    scores = (values - means) / scales
    below, above = (special.ndtr(own) if nu is None else special.stdtr(nu, own) for own in (scores, -scores))
    heights = -np.square(scores) / 2 if nu is None else -(nu + 1) / 2 * np.log1p(np.square(scores) / nu)
    return Prediction(heights - np.log(scales), means, below, above)  # pyright: ignore[reportArgumentType]


def residuals(record: VarRecord) -> list[np.ndarray]:
    found, models = np.full(record.values.shape, np.nan), of_levels(record)
    for place, rests in enumerate(remainders(record)[0]):
        found[record.usable[place]] = rests - _filtered(take(models, place), rests)[0]
    return list(found.reshape(len(record.data), -1))


def find_outliers(record: VarRecord, level: float) -> Findings:
    (probability, expected), (spikes, shocks) = (
        np.full((2, *record.values.shape), np.nan),
        np.zeros((2, *record.values.shape), bool),
    )
    for place, (system, rests, offsets) in enumerate(zip(record.usable, *remainders(record), strict=True)):
        model = take(of_levels(record), place)

        def one_step(asked: Mapping[int, np.ndarray], others: Mapping[int, np.ndarray], model: VAR = model) -> dict:
            found = predictions(model, np.stack([asked.get(series, own) for series, own in others.items()]))
            return {series: take(found, series) for series in asked}

        verdicts = judged(dict(enumerate(rests)), dict(enumerate([model.lags] * len(rests))), level, one_step)
        spiked, shocked = (np.stack([getattr(own, name) for own in verdicts.values()]) for name in ("spikes", "shocks"))
        # A spike in one series makes the next values of the others look improbable too.
        clean = predictions(model, np.where(spiked, np.nan, rests))
        probability[system] = np.where(spiked, [own.probability for own in verdicts.values()], two_sided(clean))
        expected[system] = record.transform.undo(clean.mean + offsets)
        spikes[system], shocks[system] = spiked, shocked & (probability[system] < level)
    return Findings(*(list(own.reshape(len(record.data), -1)) for own in (probability, expected, spikes, shocks)))
