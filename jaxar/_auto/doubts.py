"""What widens a fill's interval though no hidden value shows it: a step within the gap, or a missing covariate."""

import numpy as np
from jaxtyping import Float

from jaxar._auto.blend import Blend
from jaxar._auto.classes import Reach
from jaxar._auto.periods import Series
from jaxar._auto.setting import Scale, Setting

# A step is this many times the change that 99 in 100 stretches as long as its gap stay within.
_STEP, _MOST_LAGS = 3, 24


def _changes(values: Series, lags: np.ndarray, measure: float | None = None) -> np.ndarray:
    """For each lag, that quantile of the sizes of the changes over it, or else their mean square."""
    grid, found = np.unique(np.geomspace(1, max(lags.max(initial=1), 2), _MOST_LAGS).round().astype(int)), []
    for lag in grid:
        sizes = np.abs(values[lag:] - values[:-lag])
        sizes = sizes[~np.isnan(sizes)]
        found.append(np.nan if len(sizes) < 10 else np.quantile(sizes, measure) if measure else np.mean(sizes**2))
    known = ~np.isnan(found)
    return np.interp(lags, grid[known], np.array(found)[known]) if known.any() else np.full(lags.shape, np.nan)


def of_steps(values: Series, fill: Series) -> Float[np.ndarray, "2 time"]:
    """How far below and above the fill the two levels lie, in gaps across which the series jumped."""
    (before, after), time = np.minimum(Reach.of(np.isnan(values)), len(values)).astype(int), np.arange(len(values))
    ends = np.stack([values.take(time - before, mode="clip"), values.take(time + after, mode="clip")])
    jumps, found = np.nan_to_num(np.abs(ends[1] - ends[0])), np.zeros((2, len(values)))
    # No change over a longer gap can be a step unless it would be one over a single row.
    if len(suspects := np.flatnonzero(jumps > _STEP * _changes(values, np.ones(1), 0.99))):
        stepped = suspects[jumps[suspects] > _STEP * _changes(values, (before + after)[suspects], 0.99)]
        found[:, stepped] = np.maximum([fill - ends.min(0), ends.max(0) - fill], 0)[:, stepped]
    return found


def of_covariates(setting: Setting, blend: Blend, fill: Series) -> Series:
    """Half the width of a 90% interval for the effect of the covariates, where straight lines stand in for them."""
    (candidate, _, model), variances = blend.members[0], np.zeros(len(fill))
    slopes = model.gamma[0, model.gamma.shape[1] - 3 * setting.exog.shape[1] + 1 :: 3]
    for slope, column, learned in zip(slopes, setting.exog.T, (setting.learned or setting).exog.T, strict=True):
        if (missing := np.isnan(column)).any() and not np.isnan(learned).all():
            before, after = np.minimum(Reach.of(missing), 100 * len(fill))[:, missing]
            levels, share = Scale.of(None, learned).apply(learned), before / (before + after)
            squares = _changes(levels, np.minimum([before, after, before + after], len(fill)))
            left, right, across = np.nan_to_num(squares, nan=2)
            variances[missing] += slope**2 * ((1 - share) * left + share * right - share * (1 - share) * across).clip(0)
    scale, reach = setting.scale(candidate.transform), 1.645 * np.sqrt(variances)
    return np.abs(scale.undo(scale.apply(fill) + reach) - scale.undo(scale.apply(fill) - reach)) / 2
