"""Quantiles of mixtures of normals. They are cheap beside the draws, and so are left to NumPy."""

import numpy as np
from jaxtyping import Float

PerDraw = Float[np.ndarray, "draws values"]

_HALVINGS = 14


def mixture_quantile(means: PerDraw, scales: PerDraw, level: float) -> Float[np.ndarray, " values"]:
    """Bisection on an asinh scale, which reaches far tails quickly, and then one secant step."""
    from scipy.special import ndtr, ndtri  # Slow to import, and a fit does not need it.

    own = means + ndtri(level) * scales
    if len(own) == 1:
        return own[0]
    sharpness = 1 / np.maximum(scales, 1e-300)
    unit = 1 / sharpness.mean(0)
    centre = (means * sharpness).mean(0) * unit
    low, high = (np.arcsinh((end - centre) / unit) for end in (own.min(0), own.max(0)))
    under, over = -np.ones_like(low), np.ones_like(low)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        miss = ndtr((centre + unit * np.sinh(middle) - means) * sharpness).mean(0) - level
        low, high, under, over = np.where(miss < 0, [middle, high, miss, over], [low, middle, under, miss])
    return centre + unit * np.sinh(low + (high - low) * under / (under - over))
