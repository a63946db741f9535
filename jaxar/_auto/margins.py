"""How far off a fill will be, as learned from hidden values in gaps of its class."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer
from scipy import special

from jaxar._auto.classes import GapClass
from jaxar._auto.errors import LEAST_HIDDEN
from jaxar._auto.tails import SCORES, WEIGHTS, Fence

PerCell = Float[np.ndarray, " cells"]

# The t law that a shape is shrunk to, over its 95% quantile.
_USUAL = special.stdtrit(4, special.ndtr(SCORES)) / special.stdtrit(4, 0.95)
# How many independent errors the ridge and a shape's symmetry are worth, and how many gaps the models' own margin is.
_RIDGE, _SYMMETRY, _TRUST = 30, 25, 40
# The errors chose the fills, and the models had seen the hidden values, so new errors are larger by these factors.
_OPTIMISM = np.array([1.01, 1.04, 1.08, 1.04])


class Cells(NamedTuple):
    """Some filled values, and what bears on their errors."""

    fill: PerCell
    truth: PerCell
    classes: Integer[np.ndarray, " cells"]
    gaps: Integer[np.ndarray, " cells"]
    """A number that the cells of one gap share."""
    depth: PerCell
    margin: PerCell
    """Half the width of the leading model's own 90% interval."""
    level: PerCell
    """The normal score of the fill among the series' values."""
    discord: PerCell
    """The mean distance of the rivals from the fill."""
    pinned: Integer[np.ndarray, " cells"]
    """1 where the fill is at its lower bound, -1 at its upper, and else 0."""

    def where(self, kept: np.ndarray) -> "Cells":
        return Cells(*(part[kept] for part in self))

    @property
    def features(self) -> Float[np.ndarray, "cells features"]:
        sizes = np.log([self.margin, self.depth, self.discord + self.margin / 20])
        return np.c_[sizes.T, self.level, np.square(self.level)]


class Margins(NamedTuple):
    """The law of the error in each gap: a width on either side, times a quantile of its group's shape."""

    widths: Float[np.ndarray, "2 cells"]
    groups: Integer[np.ndarray, " cells"]
    shapes: Float[np.ndarray, "groups scores"]
    """The quantiles at `SCORES`."""
    lasting: Float[np.ndarray, " groups"]
    """The variance of the sum of the errors in one gap, over what it would be if they were all one."""
    common: Float[np.ndarray, " groups"]
    """The share of the variance that all gaps have in common, since the law's own mean is only an estimate."""

    def errors(self, scores: Float[np.ndarray, "rows #cells"]) -> Float[np.ndarray, "rows cells"]:
        places = np.interp(scores, SCORES, np.arange(len(SCORES)))
        first = np.minimum(places.astype(int), len(SCORES) - 2)
        low, high = self.shapes[self.groups, first], self.shapes[self.groups, first + 1]
        steps = low + (places - first) * (high - low)
        return steps * np.where(steps < 0, *self.widths)


def _sizes(tried: Cells, real: Cells, worth: float) -> tuple[PerCell, PerCell]:
    """The size of error to expect in both, by a gamma regression with the models' margin as its offset."""
    features, sizes = tried.features, np.abs(tried.truth - tried.fill) / tried.margin
    centre, spread = features.mean(0), features.std(0) + 1e-9
    known, new = (
        np.c_[np.ones(len(part)), (part.clip(features.min(0), features.max(0)) - centre) / spread]
        for part in (features, real.features)
    )
    sizes, ridge = sizes + 0.02 * sizes.mean() + 1e-12, np.r_[0, np.full(len(centre), _RIDGE / worth + 0.003)]
    slopes, inverse = (
        np.r_[np.log(sizes.mean()), 0 * centre],
        np.linalg.inv(known.T @ known / len(known) + np.diag(ridge)),
    )
    for _ in range(8):
        surprises = np.minimum(sizes * np.exp(-known @ slopes), 8) - 1
        slopes += 0.8 * inverse @ (known.T @ surprises / len(known) - ridge * slopes)
    return tried.margin * np.exp(known @ slopes), real.margin * np.exp(new @ slopes)


def _quantiles(errors: PerCell) -> Float[np.ndarray, " scores"]:
    """The quantiles at `SCORES`, which beyond the sample go on as those of a t law."""
    furthest = np.interp(special.ndtri(len(errors) / (len(errors) + 1)), SCORES, _USUAL)
    found = (
        np.quantile(errors, special.ndtr(SCORES), method="weibull") * np.maximum(np.abs(_USUAL) / furthest, 1) ** 0.5
    )
    return np.where(SCORES < 0, np.minimum(found, 0), np.maximum(found, 0) * (SCORES > 0))


def _law(tried: Cells, real: Cells) -> tuple[PerCell, PerCell, np.ndarray]:
    """The widths of the tried cells and of the real ones, and their shape."""
    gaps = len(np.unique(tried.gaps))
    worth = gaps * (len(tried.gaps) / gaps) ** (1 / 3)
    known, new = _sizes(tried, real, worth)
    errors, optimism = (tried.truth - tried.fill) / known, _OPTIMISM[real.classes[0]]
    if side := real.pinned[0]:
        # Most of these errors are 0. That none was seen to leave the bound does not mean that none will.
        return known, optimism * new, _quantiles(np.r_[errors, side * np.median(tried.margin / known)])
    share, trust = worth / (worth + _SYMMETRY), 0.5 * _TRUST / (_TRUST + gaps)
    shape = share * _quantiles(errors) + (1 - share) * _quantiles(np.r_[errors, -errors])
    reach = np.interp(special.ndtri(0.95), SCORES, shape - shape[::-1]) / 2
    shape = (1 - trust) * shape / reach + trust * _USUAL if reach > 0 else _USUAL
    widths = (
        (1 - trust) * optimism * reach * sizes + trust * cells.margin for sizes, cells in ((known, tried), (new, real))
    )
    return next(widths), next(widths), shape


def _sums(tried: Cells, widths: PerCell, shape: np.ndarray, fence: Fence) -> tuple[float, float]:
    """`Margins.lasting` and `Margins.common`, from how the hidden values add up."""
    law = fence.held(tried.fill, shape[:, None] * widths)
    means, gaps = WEIGHTS @ law, np.unique(tried.gaps, return_inverse=True)[1]
    totals, spreads = np.bincount(gaps, tried.truth - means), np.sqrt(WEIGHTS @ np.square(law - means))
    squares, slope = np.square(totals).sum(), np.sum(WEIGHTS * SCORES @ law)
    lasting = squares / (np.square(np.bincount(gaps, spreads)).sum() + 1e-300)
    return min(lasting, 0.9), min((squares + totals.sum() ** 2) / (slope**2 + 1e-300), 0.5)


def margins_of(tried: Cells, real: Cells, fence: Fence) -> Margins:
    """The margins of the real cells. A class that was hardly tried has the models' own."""
    pairs, groups = np.unique(np.c_[real.classes, real.pinned], axis=0, return_inverse=True)
    widths, shapes, sums = real.margin.copy(), np.tile(_USUAL, (len(pairs), 1)), np.zeros((2, len(pairs)))
    for group, (gap_class, side) in enumerate(pairs):
        like = tried.where((tried.classes == gap_class) & (tried.pinned == side))
        cells = real.where(members := groups.ravel() == group)
        if len(like.fill) < 2 * LEAST_HIDDEN:
            like, cells = tried.where(tried.classes == gap_class), cells._replace(pinned=0 * cells.pinned)
        if len(like.fill) < 2 * LEAST_HIDDEN:
            continue
        known, new, shapes[group] = _law(like, cells)
        # Deeper than any hidden value, or where the rivals are further apart than they ever were, less is known.
        deeper, apart = np.maximum(cells.depth / like.depth.max(), 1), np.maximum(cells.discord - like.discord.max(), 0)
        widths[members] = np.hypot(new * deeper**0.25, 2 * apart)
        sums[:, group] = _sums(like, known, shapes[group], fence)
        sums[0, group] *= gap_class != GapClass.SHORT
    return Margins(np.stack([widths, widths]), groups.ravel(), shapes, *sums)
