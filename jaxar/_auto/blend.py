"""The models that were chosen for one series, and what they say of its gaps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxar._auto import bands
from jaxar._auto.bands import Bands
from jaxar._auto.equations import PerTime
from jaxar._auto.errors import Field, Score, Tail
from jaxar._auto.periods import Series
from jaxar._auto.setting import Setting
from jaxar._auto.smoother import Coefficients, Smoother, Stack, straight
from jaxar._auto.trials import LINE, Candidate


class Member(NamedTuple):
    candidate: Candidate
    share: float
    model: Coefficients
    """The coefficients of two fits: one forwards in time, and one backwards."""


@dataclass(frozen=True)
class Blend:
    members: tuple[Member, ...]
    """The models that are averaged, the one with the largest share first."""
    score: Score
    tail: Tail
    fill: np.ndarray
    """The filled value at each gap of the series' `Setting`."""

    @property
    def is_line(self) -> bool:
        return [member.candidate for member in self.members] == [LINE]

    def leading(self, count: int) -> "Blend":
        """The blend of the first members alone."""
        kept = self.members[:count]
        total = sum(member.share for member in kept)
        return replace(self, members=tuple(member._replace(share=member.share / total) for member in kept))


def mirrored(setting: Setting, transform: str | None) -> Stack:
    """The setting's series forwards and backwards, in standard units."""
    levels = setting.scale(transform).apply(setting.values)
    return setting.mirrored._replace(values=np.stack([levels, levels[::-1]]))


def both_ways(setting: Setting, candidate: Candidate) -> Smoother:
    return Smoother(mirrored(setting, candidate.transform), candidate.lags)


def forward_share(gaps: Bool[np.ndarray, " time"], candidate: Candidate) -> Series:
    """How much the forward model counts at each of the gaps. Each is blind until it has its lags, and then fades in."""
    span, times = candidate.lags[-1], np.flatnonzero(gaps)
    seen = times - gaps.argmin(), len(gaps) - 1 - times - gaps[::-1].argmin()
    forwards, backwards = ((np.array(seen) + 1 - span) / span).clip(1e-9, 1)
    return forwards / (forwards + backwards)


def joined(gaps: Bool[np.ndarray, " time"], candidate: Candidate, values: PerTime) -> Float[np.ndarray, " gaps"]:
    """The average at each gap of what the forward and the backward model give."""
    share = forward_share(gaps, candidate)
    return share * values[0, gaps] + (1 - share) * values[1, ::-1][gaps]


def spreads(smoother: Smoother, model: Coefficients, fill: PerTime) -> tuple[PerTime, Bands]:
    """The standard deviation of each missing value under the local scales, and the factor that draws them."""
    factor = smoother.factor(model, smoother.scales(model, fill) ** -2)
    found = np.zeros(fill.shape)
    found.ravel()[smoother.equations.places] = np.sqrt(bands.variances(factor))
    return found, factor


def field_of(blend: Blend, setting: Setting, filled: Series) -> Field:
    """The law of the errors in the gaps under the blend's first member, run forwards and backwards."""
    candidate, _, model = blend.members[0]
    scale, smoother = setting.scale(candidate.transform), both_ways(setting, candidate)
    levels, gaps = scale.apply(filled), smoother.missing[0]
    spread, factor = spreads(smoother, model, np.stack([levels, levels[::-1]]))

    def normal(count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = bands.deviations(factor, rng.standard_normal((count, factor.size)).T).T
        forwards, backwards = np.split(drawn / spread.ravel()[smoother.equations.places], 2, axis=1)
        share = forward_share(gaps, candidate)
        return np.sqrt(share) * forwards + np.sqrt(1 - share) * backwards[:, ::-1]

    return Field(scale, gaps, joined(gaps, candidate, spread), normal)


def refilled(blend: Blend, setting: Setting, copies: PerTime) -> PerTime:
    """Copies of the setting's series, which may have more gaps, filled by the members without being fitted again."""
    gaps, times = np.isnan(copies), np.arange(copies.shape[1])
    both = np.stack([copies, copies[:, ::-1]], 1).reshape(-1, len(times))
    stack = (
        setting.mirrored if len(copies) == 1 else setting.stack(both, np.tile([times, times[::-1]], (len(copies), 1)))
    )
    total, smoother = np.where(gaps, 0, copies), None
    for candidate, share, model in sorted(blend.members, key=lambda member: member.candidate.lags):
        if smoother is None or smoother.lags != candidate.lags:
            smoother = Smoother(stack._replace(values=both), candidate.lags, 2)
        scale = setting.scale(candidate.transform)
        model = Coefficients(*(np.concatenate([part] * len(copies)) for part in model))
        fill = straight(scale.apply(both))
        for heavy in () if candidate == LINE else (False, True)[: 1 + candidate.heavy]:
            weights = smoother.weights(model, fill) if heavy else np.ones_like(fill)
            fill = smoother.centred(model, fill, weights, smoother.factor(model, weights))
        for row, missing, pair in zip(total, gaps, fill.reshape(len(copies), 2, -1), strict=True):
            row[missing] += share * setting.within(scale.undo(joined(missing, candidate, pair)))
    return total


def continued(blend: Blend, setting: Setting, filled: Series) -> Series:
    """The filled series, and after it the members' forecasts."""
    total, length = 0.0, len(filled)
    start = np.pad(filled, (0, len(setting.values) - length), "edge")
    for candidate, share, model in blend.members:
        scale, phi, lags = setting.scale(candidate.transform), model.phi[0], np.array(candidate.lags)
        levels, drive = scale.apply(start), model.gamma[0] @ setting.design
        for time in range(length, len(levels)):
            levels[time] = np.clip(drive[time] + phi @ levels[time - lags], -1e100, 1e100)
        total += share * scale.undo(levels[length:])
    return np.r_[filled, np.clip(total, *setting.bounds)]
