"""Transforms: what is fitted, and the way back to the user's scale.

A model of differences is fitted to the differences. Everything else uses the same model written for
the *levels* (the values, or their logs), where the value after a gap still constrains the steps within it.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from jaxar._data.data import Data
from jaxar._models.status import Status

TransformName = Literal["log", "diff", "log-return"]

_KINDS = {None: (False, False), "log": (True, False), "diff": (False, True), "log-return": (True, True)}


@dataclass(frozen=True)
class Transform:
    logged: bool
    differenced: bool

    @classmethod
    def of(cls, name: str | None) -> "Transform":
        if name not in _KINDS:
            raise ValueError(f"transform must be 'log', 'diff', 'log-return' or None, not {name!r}")
        return cls(*_KINDS[name])

    def levels(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.where(values > 0, values, np.nan)) if self.logged else values

    def undo(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(levels) if self.logged else levels

    def apply(self, data: Data) -> Data:
        """The series to fit. They keep their positions, so a difference starts with a gap."""
        if not (self.logged or self.differenced):
            return data
        faults, series = dict(data.faults), []
        for position, values in enumerate(data.values):
            if np.isinf(values).any():
                faults.setdefault(position, (Status.INFINITE, ""))
            elif self.logged and (values <= 0).any():
                first = int((values <= 0).argmax())
                faults.setdefault(position, (Status.NOT_POSITIVE, f"position {first} holds {values[first]:g}"))
            levels = self.levels(np.where(np.isinf(values), np.nan, values))
            if self.differenced:
                levels = np.diff(levels, prepend=np.nan)
                if data.times is not None:
                    levels[1:][np.diff(data.times[position]) > 1] = np.nan
            series.append(levels)
        return replace(data, values=series, faults=faults)

    def phi_of_levels(self, phi: np.ndarray) -> np.ndarray:
        """The coefficients of (1 - B)·phi(B), if the model is one of differences."""
        if not self.differenced:
            return phi
        edge = np.ones((*phi.shape[:-1], 1))
        return np.diff(np.concatenate([-edge, phi, 0 * edge], axis=-1))
