"""The models that were chosen for one series, and what they say of its gaps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxar._auto import equations
from jaxar._auto.equations import Factor, PerTime
from jaxar._auto.errors import Field, Score, Tail
from jaxar._auto.periods import Series
from jaxar._auto.setting import Setting
from jaxar._auto.smoother import Coefficients, Smoother, straight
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


def both_ways(setting: Setting, candidate: Candidate, values: Series | None = None) -> Smoother:
    levels = setting.scale(candidate.transform).apply(setting.values if values is None else values)
    return Smoother(setting.mirrored._replace(values=np.stack([levels, levels[::-1]])), candidate.lags)


def forward_share(smoother: Smoother) -> Series:
    """How much the forward model counts at each time. Each is blind until it has its lags, and then fades in."""
    span = smoother.lags[-1]
    sight = (np.cumsum(smoother.equations.counted, axis=1) / span).clip(1e-9, 1)
    return sight[0] / (sight[0] + sight[1, ::-1])


def joined(smoother: Smoother, values: PerTime) -> Series:
    share = forward_share(smoother)
    return share * values[0] + (1 - share) * values[1, ::-1]


def spreads(smoother: Smoother, model: Coefficients, fill: PerTime) -> tuple[PerTime, Factor]:
    """The standard deviation of each missing value under the local scales, and the factor that draws them."""
    factor = smoother.factor(model, smoother.scales(model, fill) ** -2)
    found = np.zeros(fill.shape)
    found.ravel()[smoother.equations.places] = np.sqrt(equations.variances(factor))
    return found, factor


def field_of(blend: Blend, setting: Setting, filled: Series) -> Field:
    """The law of the errors in the gaps under the blend's first member, run forwards and backwards."""
    candidate, _, model = blend.members[0]
    scale, smoother = setting.scale(candidate.transform), both_ways(setting, candidate)
    levels, gaps = scale.apply(filled), smoother.missing[0]
    spread, factor = spreads(smoother, model, np.stack([levels, levels[::-1]]))

    def normal(count: int, rng: np.random.Generator) -> np.ndarray:
        drawn = equations.deviations(factor, rng.standard_normal((count, factor.shape[1])).T).T
        forwards, backwards = np.split(drawn / spread.ravel()[smoother.equations.places], 2, axis=1)
        share = forward_share(smoother)[gaps]
        return np.sqrt(share) * forwards + np.sqrt(1 - share) * backwards[:, ::-1]

    return Field(scale, gaps, joined(smoother, spread)[gaps], normal)


def refilled(blend: Blend, setting: Setting, values: Series) -> Series:
    """`values`, which may have more gaps than the setting's, filled by the members without being fitted again."""
    total = np.zeros(len(values))
    for candidate, share, model in blend.members:
        smoother = both_ways(setting, candidate, values)
        fill = straight(smoother.stack.values)
        for heavy in () if candidate == LINE else (False, True)[: 1 + candidate.heavy]:
            weights = smoother.weights(model, fill) if heavy else np.ones_like(fill)
            fill = smoother.centred(model, fill, weights, smoother.factor(model, weights))
        total += share * setting.within(setting.scale(candidate.transform).undo(joined(smoother, fill)))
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
