"""A group of neighbouring series, and its vector models."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxar._auto import bands
from jaxar._auto.errors import Field
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.smoother import straight
from jaxar._auto.vector import Rows, VectorCoefficients, VectorSmoother

_STEPS, _MOST_STEPS, _HARMONICS = 5, 20, 4


class VectorCandidate(NamedTuple):
    transform: str | None
    """The transform of each series that allows one."""
    order: int
    parts: int = 0
    """Unless 0, time is cut into this many parts with a model about each end, since neighbours drift apart."""


class VectorTrial(NamedTuple):
    model: VectorCoefficients
    fill: Rows
    """The filled series, on the user's scale."""


@dataclass(frozen=True)
class Network:
    settings: list[Setting]

    @cached_property
    def values(self) -> Rows:
        return np.stack([setting.values for setting in self.settings], 1)

    @cached_property
    def design(self) -> Float[np.ndarray, "time columns"]:
        """A constant, and the first harmonics of the seasons that most of the series have."""
        usual = Counter(setting.seasons for setting in self.settings).most_common(1)[0][0]
        typical = next(setting for setting in self.settings if setting.seasons == usual)
        kept = [True, False, *(wave.harmonic <= _HARMONICS for wave in typical.waves)]
        return typical.design[: len(kept)][kept].T

    def scales(self, transform: str | None) -> list[Scale]:
        positive = (np.nanmin((setting.learned or setting).values) >= 0 for setting in self.settings)
        return [
            setting.scale(transform if able else None) for setting, able in zip(self.settings, positive, strict=True)
        ]

    def levels(self, transform: str | None, values: Rows) -> Rows:
        return np.stack(
            [scale.apply(column) for scale, column in zip(self.scales(transform), values.T, strict=True)], 1
        )

    def fit(
        self, candidate: VectorCandidate, values: Rows, start: Rows | None, rng: np.random.Generator
    ) -> VectorTrial:
        transform, order, parts = candidate
        first = straight(self.levels(transform, values).T).T if start is None else self.levels(transform, start)
        total, models, time = np.zeros_like(first), [], np.arange(len(first)) * parts / (len(first) - 1)
        # Each step of EM gains about the share that is observed.
        steps = int(np.clip(1.5 / np.mean(~np.isnan(values)), _STEPS, _MOST_STEPS))
        for end in range(parts + 1):
            shares = 1 - np.abs(time - end)
            covered = shares > 0
            model, fill = VectorSmoother(values[covered], self.design[covered], order).fit(
                first[covered], steps - (start is not None), rng
            )
            total[covered] += shares[covered, None] * fill
            models.append(model)
        each = zip(self.settings, self.scales(transform), total.T, strict=True)
        return VectorTrial(
            models[0], np.stack([setting.within(scale.undo(levels)) for setting, scale, levels in each], 1)
        )

    def profiles(self, transform: str | None) -> Rows:
        """The values, with each series' `Setting.profile` in its gaps."""
        pairs = zip(self.settings, self.scales(transform), strict=True)
        profiles = [setting.within(scale.undo(setting.profile(scale.name))) for setting, scale in pairs]
        return np.where(np.isnan(self.values), np.transpose(profiles), self.values)

    def refilled(self, transform: str | None, model: VectorCoefficients) -> VectorTrial:
        """The fill that a model gives without being fitted again."""
        smoother = VectorSmoother(self.values, self.design, len(model.phi))
        fill = smoother.refilled(model, self.levels(transform, self.profiles(transform)))
        each = zip(self.settings, self.scales(transform), fill.T, strict=True)
        return VectorTrial(model, np.stack([setting.within(scale.undo(levels)) for setting, scale, levels in each], 1))

    def fields(self, transform: str | None, trial: VectorTrial, values: Rows) -> list[Field]:
        """The law of the errors in each series' gaps. Given generators in the same state, these laws draw jointly."""
        smoother = VectorSmoother(values, self.design, len(trial.model.phi))
        spread, factor = smoother.spreads(trial.model, self.levels(transform, trial.fill))
        last: dict[tuple, np.ndarray] = {}

        def field(place: int, scale: Scale) -> Field:
            gaps = smoother.missing[:, place]

            def normal(count: int, rng: np.random.Generator) -> Float[np.ndarray, "draws gaps"]:
                if (key := (count, rng.integers(2**63))) not in last:
                    last.clear()
                    last[key] = bands.deviations(factor, rng.standard_normal((count, factor.size)).T).T
                return last[key][:, smoother.series == place] / spread[gaps, place]

            return Field(scale, gaps, spread[gaps, place], normal)

        return [field(place, scale) for place, scale in enumerate(self.scales(transform))]
