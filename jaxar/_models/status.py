"""How a fit ended."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """How a fit ended. Pure functions return the integer, and `message` says what to do next.

    Codes under 10 come with estimates, the others with NaN. Saved fits hold these numbers.
    """

    CONVERGED = 0
    NU_AT_BOUND = 1
    NOT_CONVERGED = 2
    COMPONENT_AT_BOUND = 3
    VOLATILITY_AT_BOUND = 4
    NOISE_AT_BOUND = 5
    SIGNAL_AT_BOUND = 6
    ALL_MISSING = 10
    TOO_SHORT = 11
    CONSTANT = 12
    INFINITE = 13
    NOT_NUMERIC = 14
    TIES = 15
    DETERMINISTIC = 16
    NUMERICAL_FAILURE = 17
    NOT_POSITIVE = 18
    LAYOUT_TOO_SMALL = 19
    COLLINEAR = 20
    COVARIATE_MISSING = 21
    NEGATIVE = 22
    SINGULAR = 23
    NEVER_TOGETHER = 24
    ALL_CENSORED = 25
    BOUNDS_CROSSED = 26

    @property
    def message(self) -> str:
        """The cause in words, and the way out."""
        return _MESSAGES[self]


FIRST_FAILURE = Status.ALL_MISSING


def has_converged(status: Any) -> Any:
    """Whether each code says that the stopping rule was met, at a bound that does no harm or at none."""
    return (status <= Status.NU_AT_BOUND) | ((status >= Status.VOLATILITY_AT_BOUND) & (status < FIRST_FAILURE))


def can_compete(status: Any) -> Any:
    """Whether each code is that of a fit whose likelihood may be compared with those of others."""
    return (status < FIRST_FAILURE) & (status != Status.COMPONENT_AT_BOUND)


class FitWarning(UserWarning):
    """Something about a fit that its numbers do not show."""


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.NU_AT_BOUND: "converged with nu at its bound; at the upper one, family 'gaussian' fits as well",
    Status.NOT_CONVERGED: "not settled at the iteration limit; allow more iterations or fit a simpler model",
    Status.COMPONENT_AT_BOUND: "a component is held at its least weight or scale; fit fewer components",
    Status.VOLATILITY_AT_BOUND: "converged with the volatility at its bound: the data show no changing volatility",
    Status.NOISE_AT_BOUND: (
        "converged with noise.sigma2 at its bound: the data show no measurement noise, but for any rare spikes"
    ),
    Status.SIGNAL_AT_BOUND: "converged with sigma2 at its bound: the data show nothing random but measurement noise",
    Status.ALL_MISSING: "all values are missing",
    Status.TOO_SHORT: "too few observed values for this model; lower the order or supply more data",
    Status.CONSTANT: "all observed values are equal (a constant series), so there is nothing to fit",
    Status.INFINITE: "it holds infinite values; replace them with NaN to treat them as missing",
    Status.NOT_NUMERIC: "it holds text or other values that are not real numbers; write gaps as NaN",
    Status.TIES: (
        "many exact ties (stale prices, rounded readings) drive sigma2 to 0 under a t likelihood; "
        "mark repeats as missing, fix nu at a larger value, or use family 'gaussian'"
    ),
    Status.DETERMINISTIC: (
        "it follows an exact linear recursion (a straight line, say), so sigma2 is 0; there is no noise to model"
    ),
    Status.NUMERICAL_FAILURE: "the arithmetic broke down; use float64, transform the series or lower the order",
    Status.NOT_POSITIVE: "it holds a value that is zero or negative, which has no logarithm; drop the transform",
    Status.LAYOUT_TOO_SMALL: "the layout has no room for these gaps; make it with jaxar.layout_of(y, order)",
    Status.COLLINEAR: "a covariate is constant or follows from the others where there are values; leave it out",
    Status.COVARIATE_MISSING: "a covariate is missing or infinite where it is needed; fill it, or drop those values",
    Status.NEGATIVE: "it holds a negative value, which has no square root; drop the transform",
    Status.SINGULAR: "a series follows exactly from the others and the past; leave it out, or give some shrinkage",
    Status.NEVER_TOGETHER: "two series have no row in common, so their correlation is unknown; give some shrinkage",
    Status.ALL_CENSORED: "every value is censored on one side, so neither the level nor the scale can be estimated",
    Status.BOUNDS_CROSSED: "a lower bound is above its upper one, or only one of the two is NaN",
}
