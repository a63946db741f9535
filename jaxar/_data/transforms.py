"""Transforms: what is fitted, and the way back to the user's scale.

A model of differences is fitted to the differences. Everything else uses the same model written for
the *levels* (the values, or their logs or roots), where the value after a gap still constrains the steps within it.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from jaxar._data.data import Data
from jaxar._models.status import Status

TransformName = Literal["log", "sqrt", "diff", "log-return"]


@dataclass(frozen=True)
class Transform:
    logged: bool
    differenced: bool
    rooted: bool = False

    @classmethod
    def of(cls, name: str | None) -> "Transform":
        if name not in (None, *get_args(TransformName)):
            raise ValueError(f"transform must be 'log', 'sqrt', 'diff', 'log-return' or None, not {name!r}")
        return cls(name in ("log", "log-return"), name in ("diff", "log-return"), name == "sqrt")

    def levels(self, values: np.ndarray) -> np.ndarray:
        if self.rooted:
            return np.sqrt(np.where(values >= 0, values, np.nan))
        return np.log(np.where(values > 0, values, np.nan)) if self.logged else values

    def undo(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(levels) if self.logged else np.square(np.maximum(levels, 0)) if self.rooted else levels

    def refuses(self, values: Any) -> Any:
        return (self.logged & (values <= 0)) | (self.rooted & (values < 0))

    def apply(self, data: Data) -> Data:
        """The series to fit. They keep their positions, so a difference starts with a gap."""
        if not (self.logged or self.differenced or self.rooted):
            return data
        if self.differenced and data.bounds:
            raise ValueError(
                f"{data.container.describe(min(data.bounds))} has censored values, whose differences have no bounds of "
                "their own. For the same model of the levels or their logs, use random_walk and one more lag"
            )
        faults, series = dict(data.faults), []
        for position, values in enumerate(data.values):
            if position in data.bounds:
                upper = data.bounds[position][:, 1]
                values = np.where(np.isinf(values), values, np.where(np.isinf(upper), np.nan, upper))
            if np.isinf(values).any():
                faults.setdefault(position, (Status.INFINITE, ""))
            elif self.refuses(values).any():
                first = int(self.refuses(values).argmax())
                status = Status.NEGATIVE if self.rooted else Status.NOT_POSITIVE
                faults.setdefault(position, (status, f"position {first} holds {values[first]:g}"))
            levels = self.levels(np.where(np.isinf(values), np.nan, values))
            if self.differenced:
                levels = np.diff(levels, prepend=np.nan)
                if data.times is not None:
                    levels[1:][np.diff(data.times[position]) > 1] = np.nan
            series.append(levels)
        bounds = {position: self._bounds(pairs) for position, pairs in data.bounds.items()}
        return replace(data, values=series, faults=faults).with_bounds(bounds)

    def _bounds(self, pairs: np.ndarray) -> np.ndarray:
        """The bounds (time, 2) of the levels. A censored value's lower bound of zero or less counts as none."""
        lower, upper = self.levels(pairs).T
        unbounded = (pairs[:, 0] <= 0) & (pairs[:, 0] < pairs[:, 1]) & ~np.isnan(upper)
        return np.stack([np.where(unbounded, -np.inf, lower), upper], -1)

    def lags_of_levels(self, lags: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({1, *lags, *(lag + 1 for lag in lags)})) if self.differenced else lags

    def phi_of_levels(self, phi: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
        """The coefficients of (1 - B)·phi(B), if the model is one of differences."""
        if not self.differenced:
            return phi
        narrow, wide = np.array(lags, int)[:, None], np.array(self.lags_of_levels(lags))
        return (wide == 1) + phi @ ((narrow == wide) * 1.0 - (narrow + 1 == wide))
