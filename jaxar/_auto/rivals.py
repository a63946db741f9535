"""Simple fills that compete with the models for each class of gap, since an autoregression soon forgets."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Float, Integer
from scipy import special

from jaxar._auto.classes import Mask
from jaxar._auto.habits import at_same_phase, fader_of, running_median
from jaxar._auto.neighbours import Columns, regressed
from jaxar._auto.periods import Series
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.smoother import straight

PRIOR = {"models": 6.0, "line": 0.5, "trend": 0.5, "profile": 0.3, "habit": 0.5, "recent": 1.5, "cycle": 1.0}
PRIOR |= {"neighbours' steps": 1.5, "neighbours' swings": 1.5, "neighbours' levels": 1.5}
"""The weight of each rival before any hidden value has judged it."""

_JUDGES, _LEAST_SHARE = 1000, 0.02
# How much the hidden values of one gap count against the prior. That of many grows as the root of their number.
_EVIDENCE = 5.0
# A gain over the models of this many standard errors is sure.
_SURE = 3


class NormalScores(NamedTuple):
    """The map from values to their normal scores, whose way back keeps within the values."""

    values: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, values: Series) -> "NormalScores":
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        return cls(distinct, special.ndtri((counts.cumsum() - counts / 2) / counts.sum()))

    def apply(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.values, self.scores)

    def undo(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, self.scores, self.values)


def fitter_of(design: Float[np.ndarray, "columns time"], known: Mask) -> Callable[[Series], Series]:
    """A function that gives the least-squares fit of a design to any series, from its values at the known times."""
    rows = design.compress(known, 1)
    rows -= (means := rows.mean(1))[:, None]
    gram = rows @ rows.T + np.eye(len(rows))

    def fitted(levels: Series) -> Series:
        centre = levels[known].mean()
        slopes = np.linalg.solve(gram, rows @ (levels[known] - centre))
        return centre + slopes @ design - slopes @ means

    return fitted


def _best_scale(values: Series) -> str | None:
    """The transform under which the steps are the likeliest, if they have a Laplace law of one size."""
    known = values[~np.isnan(values)]
    if known.min() < 0:
        return None

    def cost(name: str | None) -> float:
        levels, moved = Scale.of(name, known).apply(known), np.diff(known) != 0
        steps = np.abs(np.diff(levels))[moved]
        return np.log(steps.mean()) - np.log(steps / np.abs(np.diff(known))[moved] + 1e-300).mean()

    return min((None, "sqrt", "log"), key=cost)


class Rivals:
    """The rivals of one series. They work on any copy of the series with more gaps."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._cycles = [rows for rows in setting.whole_seasons if 5 * rows < len(setting.values)]

    @cached_property
    def scale(self) -> Scale:
        return self.setting.scale(_best_scale(self.setting.values))

    def _profile(self, values: Series) -> Callable[[Series], Series]:
        """The fit of the seasons and covariates to series with the gaps of these values."""
        return fitter_of(self.setting.design[2:], ~np.isnan(values))

    def departures(self, values: Series) -> Series:
        """What the seasons and covariates leave of these values."""
        return (levels := self.scale.apply(values)) - self._profile(values)(levels)

    def alone(self, values: Series) -> dict[str, Series]:
        """The fills that need no other series."""
        faded = fader_of(~np.isnan(values))

        def about(usual: Series, levels: Series) -> Series:
            return usual + faded(levels - usual)

        levels, normal, cycles = self.scale.apply(values), NormalScores.of(values), self._cycles
        trend, scores = fitter_of(self.setting.design[1:], ~np.isnan(values))(levels), normal.apply(values)
        found = {
            "line": straight(values[None])[0],
            "trend": self.scale.undo(trend + straight((levels - trend)[None])[0]),
            "profile": normal.undo(about(self._profile(values)(scores), scores)),
            "habit": about(at_same_phase(values, cycles[0], 10) if cycles else running_median(values, 2501), values),
            "recent": about(at_same_phase(values, cycles[-1], 5) if cycles else running_median(values, 145), values),
        }
        if cycles:
            found["cycle"] = self.scale.undo(about(at_same_phase(levels, cycles[-1], 12), levels))
        return {name: self.setting.within(fill) for name, fill in found.items()}

    def beside(self, values: Series, others: Columns) -> dict[str, Series]:
        """The fills that lean on neighbours' departures, as those go together over short, longer and long spans."""
        levels, profile, length, found = self.scale.apply(values), self._profile(values), len(values), {}
        low, high, departures = np.nanmin(levels), np.nanmax(levels), levels - profile(levels)
        faded = fader_of(~np.isnan(values))
        for name, lags in ("steps", (1, 4)), ("swings", (8, 32)), ("levels", (length // 30 + 1, length // 7 + 1)):
            # The profile is fitted again, since the first took up some of what the neighbours share.
            usual = (predicted := regressed(departures, others, lags)) + profile(levels - predicted)
            fill = (usual + faded(levels - usual)).clip(2 * low - high, 2 * high - low)
            found[f"neighbours' {name}"] = self.scale.undo(fill).clip(*self.setting.bounds)
        return found


def prior_shares(names: Mapping[str, object]) -> Float[np.ndarray, " rivals"]:
    return (weights := np.array([PRIOR[name] for name in names])) / weights.sum()


def far_shares(names: Mapping[str, object], shares: Float[np.ndarray, " rivals"]) -> Float[np.ndarray, " rivals"]:
    """The shares far beyond any depth that was tried. Where neighbours lead, only their levels say anything there."""
    leaning = np.array(["neighbours" in name for name in names])
    if shares[leaning].sum() < 0.5:
        return shares
    leaning |= np.array(list(names)) == "models"
    return shares * ~leaning + shares[leaning].sum() * (np.array(list(names)) == "neighbours' levels")


def weighed(errors: Float[np.ndarray, "rivals hidden"], prior: np.ndarray, gaps: float) -> Float[np.ndarray, " rivals"]:
    """The shares that minimise the logarithm of the average's mean error, plus their divergence from the prior.

    A long gap can be tried only a few times, and the best rival in those is seldom the best in the next.
    """
    errors, evidence = errors[:, :: errors.shape[1] // _JUDGES + 1], _EVIDENCE * np.sqrt(gaps)
    # Rounding the corner of each size lets the search follow the slopes.
    errors, corner = errors / (np.abs(errors).mean(1).min() + 1e-9 * np.abs(errors).mean() + 1e-300), 0.05

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        logs = logs - np.logaddexp.reduce(logs)
        shares, surprises = np.exp(logs), logs - np.log(prior)
        sizes = np.hypot(joint := shares @ errors, corner)
        slopes = evidence * errors @ (joint / sizes) / sizes.sum() + surprises
        return evidence * np.log(sizes.mean()) + shares @ surprises, shares * (slopes - shares @ slopes)

    shares = special.softmax(scipy.optimize.minimize(cost, np.log(prior), jac=True, method="L-BFGS-B", tol=1e-6).x)
    shares *= shares >= _LEAST_SHARE
    return shares / shares.sum()


def judged(
    errors: Float[np.ndarray, "rivals hidden"], prior: np.ndarray, gaps: Integer[np.ndarray, " hidden"]
) -> Float[np.ndarray, " rivals"]:
    """The shares of the rivals, of which the models are the first. Those give way as far as the others surely help."""
    numbers, sizes = np.unique(gaps, return_inverse=True)[1], np.abs(prior @ errors)
    # One wild gap should not decide for all.
    errors = (
        errors / ((np.bincount(numbers, sizes) / np.bincount(numbers))[numbers] + sizes.mean() / 10 + 1e-100) ** 0.7
    )
    shares = weighed(errors, prior, numbers.max() + 1)
    gains = np.bincount(numbers, np.abs(errors[0]) - np.abs(shares @ errors))
    sureness = gains.sum() / (_SURE * np.sqrt(len(gains)) * gains.std() + 1e-100) if len(gains) > 4 else 1
    return np.clip(sureness, 0, 1) * (shares - (models := np.arange(len(shares)) == 0)) + models
