"""Fills that take the learned models, and of the data only the rows up to each gap's own."""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._auto import reuse, zeros
from jaxar._auto.chain import CategoryChain
from jaxar._auto.classes import Reach
from jaxar._auto.kinds import RESHAPED, reshaped
from jaxar._auto.law import rounded, wrapped
from jaxar._auto.periods import Series
from jaxar._auto.record import AutoRecord
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.smoother import NU
from jaxar._auto.spikes import without_jumps
from jaxar._auto.tails import SCORES, WEIGHTS, Fence
from jaxar._results.causal import Dynamics, filtered

_MEMBERS = 3


class _Guess(NamedTuple):
    """One model's normal law of each value of a series, on its own scale."""

    scale: Scale
    centres: Series
    variances: Series

    def point(self, median: bool, fence: Fence) -> Series:
        scores, weights = (np.zeros(1), np.ones(1)) if median else (SCORES, WEIGHTS)
        return weights @ fence.bounded(self.scale.undo(self.centres + scores[:, None] * np.sqrt(self.variances)))


class _Past:
    """One series as it came in, row by row."""

    def __init__(self, record: AutoRecord, series: int) -> None:
        self.record, self.series, (self.learned, self.source) = record, series, record.source(series)
        self.kind, known = self.learned.kind(self.source), self.learned.as_learned(self.source)
        self.readings = without_jumps(record.data.exact(series), self.learned.data.exact(self.source), known.exog)
        self.values = (
            reshaped(self.kind, self.readings, record.winding(series)) if self.kind in RESHAPED else self.readings
        )
        columns = record.data.terms.exog[series].T if record.data.terms else ()
        exog = pd.DataFrame(
            {place: without_jumps(*pair) for place, pair in enumerate(zip(columns, known.exog.T, strict=True))}
        )
        exog = exog.ffill().fillna(pd.DataFrame(known.exog).mean()).to_numpy().T.reshape(-1, len(self.values)).T
        blank = np.full(len(self.values), np.nan)
        # Whatever is asked of this setting, the answer comes from the learned values alone.
        self.setting = replace(
            record.setting(series).after(blank[:0]), values=blank, exog=exog, bounds=known.bounds, learned=known
        )

    @cached_property
    def _design(self) -> np.ndarray:
        """The design, in which each covariate stands in for its own next value."""
        design = self.setting.design.copy()
        first = len(design) - 3 * self.setting.exog.shape[1]
        design[first + 2 :: 3] = design[first + 1 :: 3]
        return design

    def guesses(self) -> list[tuple[float, _Guess]]:
        """The leading models' shares, and what each says."""
        found, bounds = [], self.record.data.bounds.get(self.series)
        for candidate, share, (phi, gamma, sigma2) in self.learned.blends[self.source].leading(_MEMBERS).members:
            scale, drive = self.setting.scale(candidate.transform), (gamma[0] @ self._design)[:, None]
            model = Dynamics(
                candidate.lags, phi[0][:, None, None], drive, sigma2[:1, None], NU if candidate.heavy else None
            )
            limits = None if bounds is None else np.where(np.isinf(bounds), bounds, scale.apply(bounds))
            usual = _before(self.setting, scale.name, candidate.lags[-1])[:, None]
            centres, variances = filtered(model, scale.apply(self.values)[:, None], usual, limits)
            found.append((share, _Guess(scale, centres[:, 0], variances[:, 0])))
        return found

    def filled(self, guesses: list[tuple[float, _Guess]], median: bool) -> Series:
        """The average of these guesses, as the series' kind has it."""
        setting, seen, (low, high) = self.setting, self.setting.seen, self.setting.bounds
        # A bound that was only found gives way from the first value beyond it on.
        belied = np.maximum.accumulate((self.values < low) | (self.values > high))
        belied &= not self.learned.readings[self.source].given
        fence = Fence(setting.bounds, (-np.inf, np.inf), (0, 0))
        fills = [
            sum(share * guess.point(median and self.kind != "cumulative", held) for share, guess in guesses)
            for held in (fence, fence._replace(bounds=fence.usual))
        ]
        # No fill lies over a range outside the values so far.
        least, most = (
            np.fmin.accumulate(np.r_[np.nanmin(seen), self.values])[1:],
            np.fmax.accumulate(np.r_[np.nanmax(seen), self.values])[1:],
        )
        fill, free = (np.clip(part, 2 * least - most, 2 * most - least) for part in fills)
        fill = fill * ~(zeros.always_zero(setting) & self.learned.has_zeros(self.source))
        fill = np.where(belied, free, rounded(self.kind, fill, seen) if median else fill)
        if self.kind == "angle":
            return wrapped(fill, self.learned.data.exact(self.source))
        if self.kind != "cumulative":
            return fill
        last = np.maximum(np.arange(len(fill)) - Reach.of(np.isnan(self.readings)).before, 0).astype(int)
        return self.readings[last] + (totals := fill.cumsum()) - totals[last]


def _before(setting: Setting, transform: str | None, rows: int) -> Series:
    """The learned trend and seasons at the rows before the first, in standard units."""
    earlier = replace(setting, exog=np.nan * setting.exog).after(np.full(rows, np.nan))
    return earlier.profile(transform)[:rows]


def _together(record: AutoRecord, number: int) -> dict[int, _Guess]:
    """What a group's vector model says of its series, which see each other's values at the same row."""
    group, places = record.groups[number], reuse.places_in(record, number)
    network = reuse.network_of(replace(record, trial=True), number)
    scales, levels = network.scales(group.transform), np.full(network.values.shape, np.nan)
    for series, place in places.items():
        levels[:, place] = scales[place].apply(_Past(record, series).values)
    phi, gamma, scatter = group.model
    model = Dynamics(tuple(range(1, len(phi) + 1)), phi, network.design @ gamma.T, scatter, NU)
    usual = [_before(setting, scale.name, len(phi)) for setting, scale in zip(network.settings, scales, strict=True)]
    centres, variances = filtered(model, levels, np.transpose(usual))
    return {series: _Guess(scales[place], centres[:, place], variances[:, place]) for series, place in places.items()}


def causal_fills(record: AutoRecord, wanted: list[int], median: bool) -> dict[int, Series]:
    """A value for every row of each wanted series, of which those in its gaps count."""
    found, together = {}, cache(partial(_together, record))
    for series in wanted:
        past = _Past(record, series)
        if past.learned.is_chain(past.source):
            found[series] = CategoryChain(past.setting).onwards(past.readings)
            continue
        guesses, joint = past.guesses(), past.learned.joints.get(past.source)
        if joint and series in record.joints:
            # Without the values after a gap, its neighbours count for more.
            share = (1 + joint.share) / 2
            guesses = [(share, together(joint.group)[series]), *((part * (1 - share), one) for part, one in guesses)]
        found[series] = past.filled(guesses, median)
    return found
