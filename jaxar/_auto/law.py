"""The law of one series' gaps, and what it gives for each kind of quantity."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxar._auto.classes import Mask, Reach
from jaxar._auto.errors import Field, Tail
from jaxar._auto.margins import Margins
from jaxar._auto.periods import Series
from jaxar._auto.setting import Setting
from jaxar._auto.tails import SCORES, WEIGHTS, Fence
from jaxar._data.gaps import runs_of
from jaxar._results.ask import Ask

Copies = Float[np.ndarray, "rows time"]

# The draws that measure a model's own correlations, and those that give the quantiles of a running total.
_PROBES, _PATHS = 32, 400


class SeriesLaw(abc.ABC):
    """The law of the unknown rows of the series that the models see, about the medians that `filled` has there."""

    setting: Setting
    filled: Series

    @abc.abstractmethod
    def at(self, scores: Float[np.ndarray, "rows #unknown"]) -> Copies:
        """A copy of the series for each row of normal scores, with the quantiles at those scores in its gaps."""

    @abc.abstractmethod
    def drawn(self, count: int, stream: list[int]) -> Copies:
        """Joint draws. The series of a group share the seed in `stream`, but for its last number."""

    def answer(self, ask: Ask, stream: list[int]) -> Copies:
        return self.drawn(ask.draws, stream) if ask.draws else self.at(special.ndtri([0.5, *ask.levels])[:, None])

    def mean(self, of: Callable[[Copies], np.ndarray] = np.asarray) -> np.ndarray:
        """The mean of a function of each value."""
        return (centre := of(self.filled[None])[0]) + WEIGHTS @ np.nan_to_num(of(self.at(SCORES[:, None])) - centre)


@dataclass(frozen=True)
class GapLaw(SeriesLaw):
    """The law of a series' gaps. Without margins, its errors have the leading model's spread and a t tail."""

    setting: Setting
    filled: Series
    tail: Tail
    margins: Margins | None
    field: Field | None
    """The leading model's law, which is needed for draws, and for all but the median if there are no margins."""
    grouped: bool = False
    """Whether other series draw jointly with it."""

    @cached_property
    def gaps(self) -> Mask:
        return np.isnan(self.setting.values[-len(self.filled) :])

    def at(self, scores: Float[np.ndarray, "rows #gaps"], leaving: bool = False) -> Copies:
        """With `leaving`, the quantiles are those given that each fill at a bound is wrong."""
        values, fill = np.tile(self.filled, (len(scores), 1)), self.filled[self.gaps]
        if not scores.any():
            return values
        fence = Fence.of(self.setting.seen, self.filled, self.setting.bounds)
        if self.margins:
            errors = self.margins.sizes(scores) if leaving else self.margins.errors(scores)
            moved = fence.held(fill, errors)
        else:
            assert self.field is not None
            errors = special.stdtrit(self.tail.nu, special.ndtr(scores)) * self.tail.scale * self.field.spread
            moved = fence.bounded(self.field.scale.undo(self.field.scale.apply(fill) + errors))
        values[:, self.gaps] = np.where((errors == 0) | ((scores == 0) & (not leaving)), fill, moved)
        return values

    def drawn(self, count: int, stream: list[int]) -> Copies:
        """Draws whose errors go together as the model's do, and as much more as those of the hidden values did."""
        assert self.field is not None
        # One call serves all the series of a group, which so draw together.
        normal = self.field.normal(2 * count + _PROBES, np.random.default_rng(stream[:-1]))
        scores, others, probes = np.split(normal, [count, 2 * count])
        if not (margins := self.margins):
            return self.at(scores)
        lengths, lasting = runs_of(self.gaps)[1], np.zeros(len(margins.lasting))
        starts = lengths.cumsum() - lengths
        for group in np.flatnonzero(margins.lasting):
            widths = margins.widths.mean(0) * (margins.groups == group)
            sums, most = np.add.reduceat(probes * widths, starts, 1), np.add.reduceat(widths, starts)
            own = min(np.square(sums).sum(1).mean() / (np.square(most).sum() + 1e-300), 0.99)
            lasting[group] = max(margins.lasting[group] - own, 0) / (1 - own)
        counts = np.bincount(margins.groups[starts], minlength=len(lasting))
        # What one series adds within its gaps loosens its draws from its group's, so with many gaps it adds nothing.
        lone, lasting = counts == 1, lasting * ~(self.grouped & (counts > 3))
        # A whole gap moves as its middle does in another draw. What its class has in common, a lone gap has within it.
        lasting, common = 1 - (1 - lasting) * (1 - margins.common * lone), margins.common * ~lone
        for shares, shifts in (
            (lasting[margins.groups], others[:, starts + lengths // 2].repeat(lengths, 1)),
            (common[margins.groups], np.random.default_rng([3, *stream]).standard_normal((count, 1))),
        ):
            scores = np.sqrt(1 - shares) * scores + np.sqrt(shares) * shifts
        return self.at(scores)

    def mean(self, of: Callable[[Copies], np.ndarray] = np.asarray) -> np.ndarray:
        """The mean of a function of each value. One value alone gives no spread, and then this is that of the fill."""
        values, chances = of(self.at(SCORES[:, None] * np.isfinite(self.tail.scale), True)), np.ones(len(self.filled))
        chances[self.gaps] = self.margins.chances if self.margins else 1
        return (centre := of(self.filled[None])[0]) + chances * (WEIGHTS @ (values - centre))


def rounded(kind: str, values: Copies, seen: Series) -> Copies:
    """The nearest values that the kind allows."""
    if kind == "count":
        return np.round(values)
    if kind == "category":
        codes = np.unique(seen[~np.isnan(seen)])
        return codes[np.searchsorted((codes[1:] + codes[:-1]) / 2, values)]
    if kind == "amount":
        return np.where(values < seen[seen > 0].min(initial=np.inf) / 2, 0.0, values)
    return values


def wrapped(angles: np.ndarray, readings: Series) -> np.ndarray:
    """The angles from 0 up to 360, or from -180 if a reading is negative."""
    least = -180 * (readings < 0).any()
    return (angles - least) % 360 % 360 + least


def _added_up(steps: Copies, usual: Series, readings: Series) -> Copies:
    """The running totals of these increments. Within a gap they are scaled to the rise that the readings show."""
    time, (before, after) = np.arange(len(readings)), Reach.of(np.isnan(readings))
    first, last = (np.clip(ends, 0, len(time) - 1).astype(int) for ends in (time - before, time + after))
    start, end, share = readings[first], readings[last], np.zeros(len(time))
    # Increments that are all 0 in a gap give way to the usual ones, and those to a straight line.
    for totals in (time, usual.cumsum(), sums := steps.cumsum(1)):
        whole = totals[..., last] - totals[..., first]
        share = np.where(whole > 0, (totals - totals[..., first]) / np.where(whole > 0, whole, 1), share)
    onwards, backwards = start + (sums - sums[:, first]), end - (sums[:, last] - sums)
    floor = 0 if np.nanmin(readings, initial=0) >= 0 else -np.inf
    # Across a reset, the total counts on from the last reading until it can be counted back from the next.
    unscaled = np.where(np.isnan(start) | (backwards >= 0), np.maximum(backwards, floor), onwards)
    return np.where(end >= start, np.minimum(start + share * (end - start), end), unscaled)


def rows_of_kind(kind: str, law: SeriesLaw, readings: Series, ask: Ask, stream: list[int], mean: bool) -> Copies:
    """What is asked of a series on the user's scale, or else its `mean`. `readings` has its values without spikes."""
    if kind == "cumulative":
        usual = law.mean()
        if ask.draws:
            return _added_up(law.drawn(ask.draws, stream), usual, readings)
        (centre,), levels = _added_up(usual[None], usual, readings), np.array(ask.levels)[:, None]
        ends = (
            np.quantile(_added_up(law.drawn(_PATHS, stream), usual, readings), ask.levels, 0)
            if len(levels)
            else centre * levels
        )
        return np.vstack(
            [centre, np.select([levels < 0.5, levels > 0.5], [ends.clip(max=centre), ends.clip(centre)], centre)]
        )
    if kind == "angle" and mean:
        return wrapped(np.angle(law.mean(lambda angles: np.exp(1j * np.radians(angles))), deg=True)[None], readings)
    if kind == "angle":
        reach = np.inf if ask.draws else 179.9
        return wrapped(law.answer(ask, stream).clip(law.filled - reach, law.filled + reach), readings)
    allowed = partial(rounded, kind, seen=law.setting.seen)
    return law.mean(allowed)[None] if mean else allowed(law.answer(ask, stream))
