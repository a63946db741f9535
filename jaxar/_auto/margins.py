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
_RIDGE, _SYMMETRY, _TRUST = 12, 12, 40
_STEPS = 8
# The errors chose the fills, and the models had seen the hidden values, so new errors are larger by these factors.
_OPTIMISM = np.array([1.01, 1.03, 1.03, 1.0])
# A fitted level, trend and seasons take up more of the errors' sums than of the errors.
_OPTIMISM_OF_SUMS = 1.25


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
    leaving: PerCell
    """For a fill at a bound, the chance that the value is not, with the sign of the way that it would go. Else 0."""

    def sizes(self, scores: Float[np.ndarray, "rows #cells"]) -> Float[np.ndarray, "rows cells"]:
        """The errors at these normal scores, given that each value at a bound leaves it."""
        places = np.interp(scores, SCORES, np.arange(len(SCORES)))
        first = np.minimum(places.astype(int), len(SCORES) - 2)
        low, high = self.shapes[self.groups, first], self.shapes[self.groups, first + 1]
        steps = low + (places - first) * (high - low)
        return steps * np.where(steps < 0, *self.widths)

    @property
    def chances(self) -> PerCell:
        """The chance that each error is one of `sizes`, and not 0."""
        return np.where(self.leaving == 0, 1, np.abs(self.leaving))

    def errors(self, scores: Float[np.ndarray, "rows #cells"]) -> Float[np.ndarray, "rows cells"]:
        """The errors at these normal scores."""
        if not (sides := np.sign(self.leaving)).any():
            return self.sizes(scores)
        beyond = np.minimum(special.ndtr(-sides * scores) / self.chances, 1)
        given = np.where(sides == 0, scores, -sides * special.ndtri(beyond.clip(1e-9, 1 - 1e-9)))
        return self.sizes(given) * (beyond < 1)


def _designs(tried: Cells, real: Cells) -> tuple[np.ndarray, np.ndarray, float]:
    """The standardised features of both after a constant, and how many independent errors the tried are worth."""
    features, gaps = tried.features, len(np.unique(tried.gaps))
    centre, spread, ends = features.mean(0), features.std(0) + 1e-9, (features.min(0), features.max(0))
    known, new = (np.c_[np.ones(len(part)), (part.clip(*ends) - centre) / spread] for part in (features, real.features))
    return known, new, gaps * (len(features) / gaps) ** (1 / 3)


def _quantiles(errors: PerCell) -> Float[np.ndarray, " scores"]:
    """The quantiles at `SCORES`, which beyond the sample go on as the root of a t law's do."""
    furthest = np.interp(special.ndtri(len(errors) / (len(errors) + 1)), SCORES, _USUAL)
    found = np.quantile(errors, special.ndtr(SCORES), method="weibull")
    found *= np.sqrt(np.maximum(np.abs(_USUAL) / furthest, 1))
    return np.where(SCORES < 0, np.minimum(found, 0), np.maximum(found, 0) * (SCORES > 0))


def _free(tried: Cells, real: Cells) -> tuple[PerCell, np.ndarray, PerCell]:
    """The widths of the tried cells and then the real ones, by a gamma regression; their shape; and `leaving`."""
    (known, new, worth), errors = _designs(tried, real), (tried.truth - tried.fill) / tried.margin
    sizes = np.abs(errors) + 0.02 * np.abs(errors).mean() + 1e-12
    ridge = (np.arange(known.shape[1]) > 0) * (_RIDGE / worth + 0.003)
    slopes, inverse = np.log(sizes.mean()) * (ridge == 0), np.linalg.inv(known.T @ known / len(known) + np.diag(ridge))
    for _ in range(_STEPS):
        surprises = np.minimum(sizes * np.exp(-known @ slopes), 8) - 1
        slopes += 0.8 * inverse @ (known.T @ surprises / len(known) - ridge * slopes)
    errors, share = errors * np.exp(-known @ slopes), worth / (worth + _SYMMETRY)
    shape = share * _quantiles(errors) + (1 - share) * _quantiles(np.r_[errors, -errors])
    reach = np.interp(special.ndtri(0.95), SCORES, shape - shape[::-1]) / 2
    trust = 0.5 * _TRUST / (_TRUST + len(np.unique(tried.gaps)))
    factors = (1 - trust) * _OPTIMISM[real.classes[0]] * reach * np.exp(np.r_[known, new] @ slopes) + trust
    shape = (1 - trust) * shape / reach + trust * _USUAL if reach > 0 else _USUAL
    return factors * np.r_[tried.margin, real.margin], shape, 0 * factors


def _pinned(tried: Cells, real: Cells, others: PerCell) -> tuple[PerCell, np.ndarray, PerCell]:
    """As `_free`, for fills at a bound: a logistic regression says whether a value leaves it, and a shape how far.

    The sizes of `others` make up for too few hidden values that left.
    """
    (known, new, worth), sizes, side = _designs(tried, real), np.abs(tried.truth - tried.fill), real.pinned[0]
    # That none was seen to leave does not mean that none will.
    left = ((sizes > 0) * len(sizes) + 0.5) / (len(sizes) + 1)
    ridge = (np.arange(known.shape[1]) > 0) * 3 / worth
    slopes = special.logit(left.mean()) * (ridge == 0)
    for _ in range(_STEPS):
        chances = special.expit(known @ slopes)
        curvature = known.T * chances * (1 - chances) @ known / len(known) + np.diag(ridge)
        slopes += np.linalg.solve(curvature, known.T @ (left - chances) / len(known) - ridge * slopes).clip(-1, 1)
    lacking = max(LEAST_HIDDEN - np.count_nonzero(sizes), 0)
    sizes = np.r_[sizes[sizes > 0], np.quantile(others, (np.arange(lacking) + 0.5) / max(lacking, 1))]
    chances = special.expit(np.r_[known, new] @ slopes).clip(1e-9, 0.5)
    return np.ones(len(chances)), np.quantile(side * sizes, special.ndtr(SCORES), method="hazen"), side * chances


def _sums(tried: Cells, margins: Margins, fence: Fence) -> tuple[float, float]:
    """`Margins.lasting` and `Margins.common`, from how the hidden values add up."""
    moves, gaps = (
        fence.held(tried.fill, margins.sizes(SCORES[:, None])) - tried.fill,
        np.unique(tried.gaps, return_inverse=True)[1],
    )
    means, squares = margins.chances * (WEIGHTS @ moves), margins.chances * (WEIGHTS @ np.square(moves))
    totals, spreads = np.bincount(gaps, tried.truth - tried.fill - means), np.sqrt(np.maximum(squares - means**2, 0))
    slope = np.sum(WEIGHTS * SCORES @ fence.held(tried.fill, margins.errors(SCORES[:, None])))
    totals *= 1 if tried.classes[0] == GapClass.SHORT else _OPTIMISM_OF_SUMS
    lasting = totals @ totals / (np.square(np.bincount(gaps, spreads)).sum() + 1e-300)
    return min(lasting, 0.9), min((totals @ totals + totals.sum() ** 2) / (slope**2 + 1e-300), 0.5)


def margins_of(tried: Cells, real: Cells, fence: Fence) -> Margins:
    """The margins of the real cells. A class that was hardly tried has the models' own."""
    pairs, groups = np.unique(np.c_[real.classes, real.pinned], axis=0, return_inverse=True)
    widths, shapes, sums = real.margin.copy(), np.tile(_USUAL, (len(pairs), 1)), np.zeros((2, len(pairs)))
    leaving, errors = np.zeros(len(widths)), np.abs(tried.truth - tried.fill)
    errors = errors[errors > 0] if errors.any() else real.margin
    for group, (gap_class, side) in enumerate(pairs):
        like = tried.where((tried.classes == gap_class) & (tried.pinned == side))
        cells, count = real.where(members := groups.ravel() == group), len(like.fill)
        if count < 2 * LEAST_HIDDEN:
            widths[members] = widths[members].clip(max=errors.max()) if real.pinned.any() else widths[members]
            continue
        sizes, shapes[group], chances = _pinned(like, cells, errors) if side else _free(like, cells)
        # Deeper than any hidden value, or where the rivals are further apart than they ever were, less is known.
        deeper = np.maximum(cells.depth / like.depth.max(), 1) ** 0.25
        apart = np.maximum(cells.discord - like.discord.max(), 0)
        widths[members] = 1 if side else np.hypot(sizes[count:] * deeper, 2 * apart)
        leaving[members] = chances[count:]
        own = Margins(np.tile(sizes[:count], (2, 1)), np.full(count, group), shapes, sums[0], sums[1], chances[:count])
        sums[:, group] = np.multiply(_sums(like, own, fence), (gap_class != GapClass.SHORT, 1))
    return Margins(np.stack([widths, widths]), groups.ravel(), shapes, sums[0], sums[1], leaving)
