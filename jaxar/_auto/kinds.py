"""The kinds of quantity: how each is told from the data, and which series its models see."""

import numpy as np

from jaxar._auto.periods import Series
from jaxar._auto.smoother import straight
from jaxar._auto.spikes import without_spikes

KINDS = {
    "real": "real numbers",
    "amount": "an amount, with true zeros",
    "count": "a count, in whole numbers",
    "cumulative": "cumulative, so its models are of its increments",
    "angle": "an angle, which wraps at 360",
    "category": "a category, with only the values that occur",
}
RESHAPED = ("cumulative", "angle")
"""The kinds whose models see other numbers than the user's, so that the user's bounds are not theirs."""

MOST_CATEGORIES = 100
_LEAST_STEPS, _RESETS = 20, 0.002


def _is_cumulative(values: Series) -> bool:
    """Whether a series rises often, and never falls but for a rare return to about zero."""
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    if np.count_nonzero(np.diff(values) >= 0) < _LEAST_STEPS or np.count_nonzero(steps > 0) < _LEAST_STEPS:
        return False
    resets = (known[1:] >= 0) & (known[1:] < known[:-1] / 10)
    return bool(np.mean(steps < 0) <= _RESETS and resets[steps < 0].all())


def found_kind(values: Series) -> str:
    known = values[np.isfinite(values)]
    if len(known) >= _LEAST_STEPS and np.array_equal(np.unique(known), [0, 1]):
        return "category"
    # Most series are told at once, without the search for spikes.
    rising, zeros = 5 * np.sum(np.diff(known) < 0) < len(known), np.count_nonzero(known == 0)
    tamed = without_spikes(values) if rising or zeros else values
    if rising and _is_cumulative(tamed):
        return "cumulative"
    return "amount" if zeros >= max(5, 0.02 * len(known)) and not (tamed < 0).any() else "real"


def check_kind(kind: str, values: Series, name: str) -> None:
    """Refuse a series that cannot be of the kind that it is said to be."""
    tamed = without_spikes(values) if kind != "real" else values
    known = tamed[~np.isnan(tamed)]
    for value in known[known < 0][:1] if kind in ("amount", "count") else ():
        raise ValueError(f"{name} has the value {value:g}, and kind={kind!r} is never negative; pass kind='real'")
    for value in known[known % 1 != 0][:1] if kind == "count" else ():
        raise ValueError(f"{name} has the value {value:g}, and kind='count' is for whole numbers; pass kind='amount'")
    for value in known[(known < -180) | (known > 360)][:1] if kind == "angle" else ():
        raise ValueError(f"{name} has the value {value:g}, and kind='angle' is in degrees from 0 or -180 up to 360")
    if kind == "cumulative" and (falls := np.count_nonzero(np.diff(known) < 0)) > 1 + len(known) / 5:
        raise ValueError(f"{name} falls {falls:,} times in {len(known):,} values, so it is not kind='cumulative'")
    if kind == "category" and (count := len(np.unique(known))) > MOST_CATEGORIES:
        raise ValueError(f"{name} has {count:,} different values, and kind='category' takes {MOST_CATEGORIES}")


def modelled(kind: str, values: Series, near: float | None = None) -> Series:
    """The series that the models see: a total's increments, or an angle unwound so as to start `near` some value."""
    return reshaped(kind, without_spikes(values), near) if kind in RESHAPED else values


def reshaped(kind: str, values: Series, near: float | None) -> Series:
    """What `modelled` makes of an angle or a total that has no spikes."""
    tamed = values.copy()
    if not (known := ~np.isnan(tamed)).any():
        return tamed
    if kind == "angle":
        tamed[known] = np.unwrap(tamed[known], period=360)
        return tamed if near is None else tamed + 360 * np.round((near - tamed[known][0]) / 360)
    steps = np.diff(tamed, prepend=np.nan)
    if not (steps >= 0).any():
        # No two readings are side by side, so each stands for the mean rate since the last.
        return np.where(known, np.diff(straight(tamed[None])[0], prepend=tamed[known][0]).clip(0), np.nan)
    return np.where(steps >= 0, steps, np.nan)


def modelled_bounds(kind: str, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
    """The bounds of the series that the models see, given the user's. None means that they are to be found."""
    if kind in RESHAPED:
        return (0.0, np.inf) if kind == "cumulative" else (-np.inf, np.inf)
    if kind in ("amount", "count") and bounds and bounds[1] > 0:
        return max(bounds[0], 0.0), bounds[1]
    return bounds
