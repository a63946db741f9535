"""Numbers that probably stand for a gap."""

import re

import numpy as np

_USUAL = re.compile(r"-9+(\.9+)?|9{2,}(\.9+)?|-?(8{3,}|7{3,}|[67]999|32767|32768|65535)|-1|-?[\d.]+e\+[23]\d")


def likely_sentinels(values: np.ndarray) -> list[float]:
    """Extremes far from all the other values that are usual codes such as -999, or that recur, or are round."""
    rest = values[~np.isnan(values)]
    found: list[float] = []
    while len(rest):
        extremes = [float(rest.min()), float(rest.max())]
        usual = [x for x in extremes if _USUAL.fullmatch(f"{x:g}")]
        odd = [x for x in extremes if x not in usual and (np.sum(rest == x) > 2 or (x < 0 and x % 100 == 0))]
        others = rest[~np.isin(rest, usual)] if usual else rest
        far = [x for x in usual if len(others) > 2 and _is_far(x, others, 0)]
        far += [x for x in odd if _is_far(x, kept := others[others != x], 0.1) and len(np.unique(kept)) > 7]
        if not far:
            break
        found += far
        rest = rest[~np.isin(rest, far)]
    return found


def _is_far(x: float, others: np.ndarray, share: float) -> bool:
    """Whether `x` is far from `others`. If none is negative, -99 is once it lies this `share` of their range below."""
    if not len(others):
        return False
    low, high = others.min(), others.max()
    return bool(max(low - x, x - high) > high - low or (x <= -9 < 0 <= low and low - x > share * (high - low)))
