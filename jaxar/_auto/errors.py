"""What the hidden values say: which guesses to average, and how far off a fill will be."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxar._auto.setting import Scale

Hidden = Float[np.ndarray, " hidden"]
Key = TypeVar("Key")

LEAST_HIDDEN = 5
_PICKS = 6
# Guesses that differ by less than this share of their error are alike.
_ALIKE = 0.1
_TAILS = np.array([2.0, 2.5, 3, 4, 5, 7, 10, 20, 50])
# The share of the hidden values that the tail is made to hold exactly.
_MATCHED = 0.9


class Score(NamedTuple):
    """Mean absolute errors on the hidden values."""

    hidden: int = 0
    error: float = np.nan
    plain_error: float = np.nan
    """The error of the simpler fill that this one had to beat."""


def error_of(guesses: Float[np.ndarray, "*candidates hidden"], truth: Hidden) -> np.ndarray:
    return np.fmin(np.abs(guesses - truth).mean(-1), np.inf)


def distinct(guesses: Mapping[Key, Hidden], truth: Hidden) -> list[Key]:
    """The two best candidates, or the best alone if the other's guesses are so like its own as to add nothing."""
    errors = {candidate: float(error_of(own, truth)) for candidate, own in guesses.items()}
    best, *others = sorted(errors, key=errors.__getitem__)[:2]
    return [best, *(other for other in others if error_of(guesses[other], guesses[best]) > _ALIKE * errors[best])]


def shares_of(
    guesses: Float[np.ndarray, "candidates hidden"], truth: Hidden, margin: float
) -> tuple[np.ndarray, Score]:
    """Each candidate's share of an average, and that average's score.

    The best two are picked, and then whichever helps the average most, again and again (Caruana and others, 2004).
    Choosing flatters the error a little, so the first candidate gets all unless the average beats it by `margin`.
    """
    picks = list(np.argsort(error_of(guesses, truth), kind="stable")[:2])
    while len(picks) < _PICKS:
        picks.append(error_of((guesses[picks].sum(0) + guesses) / (len(picks) + 1), truth).argmin())
    error, plain = float(error_of(guesses[picks].mean(0), truth)), float(error_of(guesses[0], truth))
    if not error < (1 - margin) * plain:
        picks, error = [0], plain
    return np.bincount(picks, minlength=len(guesses)) / len(picks), Score(len(truth), error, plain)


class Tail(NamedTuple):
    """The t law of an error, in units of a model's standard deviation."""

    nu: float = 4.0
    scale: float = 1.0

    @classmethod
    def of(cls, errors: Hidden) -> "Tail":
        sizes = np.abs(errors)
        reach = np.quantile(sizes, _MATCHED, method="weibull") or sizes.mean()
        if not reach > 0:
            return cls(scale=0.0)
        scales, nu = reach / special.stdtrit(_TAILS, (1 + _MATCHED) / 2), _TAILS
        logs = np.log1p(np.square(sizes / scales[:, None]) / nu[:, None]).mean(1)
        best = (special.betaln(nu / 2, 0.5) + np.log(nu) / 2 + np.log(scales) + (nu + 1) / 2 * logs).argmin()
        return cls(float(nu[best]), float(scales[best]))


class Field(NamedTuple):
    """A model's Gaussian law of the errors in one series' gaps."""

    scale: Scale
    gaps: Bool[np.ndarray, " time"]
    spread: Float[np.ndarray, " gaps"]
    normal: Callable[[int, np.random.Generator], Float[np.ndarray, "draws gaps"]]
    """Gives standard normal draws that have the errors' correlations."""

    def last(self, rows: int) -> "Field":
        """The law of the gaps in these last rows alone."""
        first = np.count_nonzero(self.gaps[:-rows])
        return Field(self.scale, self.gaps[-rows:], self.spread[first:], lambda *how: self.normal(*how)[:, first:])
