"""The law of the values that follow some series."""

import abc
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.exog import read_exog
from jaxar._data.long import Long
from jaxar._data.terms import Terms
from jaxar._models.checks import MAX_HORIZON, count, tails
from jaxar._results.ask import Ask, check_draws
from jaxar._results.warning import warn

# Estimates for prices stray a hair above 1. Up to this root, they pass unless they double over the horizon.
_HARMLESS_ROOT = 1.02


def later_exog(terms: Terms | None, new: Data, exog: Any) -> list[np.ndarray]:
    """Each series' covariates at the rows of `new`."""
    names = terms.given if terms else ()
    if exog is not None and not names:
        raise ValueError("this fit has no covariates, so it takes no exog")
    if exog is None and isinstance(long := new.container.outer, Long) and names and set(names) <= set(long.flat):
        exog = names
    if exog is None and names:
        listed, advice = ", ".join(map(repr, names)), "pass exog, or in a command --future"
        raise ValueError(f"later values need the covariates {listed} at their times: {advice}")
    rows = read_exog(exog, new, names)[1] if names else new.without_covariates()
    return terms.with_holidays(rows, new.indexes()) if terms else rows


def warn_if_explosive(container: Container, moduli: np.ndarray, horizon: int, advice: str) -> None:
    explosive = np.flatnonzero(moduli > min(_HARMLESS_ROOT, 2 ** (1 / horizon)))
    if len(explosive):
        worst = explosive[np.argsort(-moduli[explosive])[:3]]
        named = ", ".join(f"{container.describe(int(i))} (a root of modulus {moduli[i]:.5g})" for i in worst)
        more = f" and {len(explosive) - len(worst):,} more" if len(explosive) > len(worst) else ""
        warn(f"The estimate is explosive for {named}{more}, so the forecast grows without bound. {advice}")


class Ahead(abc.ABC):
    """The next values of some series, on the user's scale. Every result has an array for each series."""

    def __init__(self, data: Data, horizon: int, uncertain: bool) -> None:
        self.data, self.horizon, self.uncertain = data, count("horizon", horizon, 1, MAX_HORIZON), uncertain
        self.container = data.container.following(self.horizon)
        self.blank = Data([np.full(self.horizon, np.nan)] * len(data), self.container)
        self.held = self.horizon * len(data)
        """How many values one draw takes, with the past that it depends on."""

    @abc.abstractmethod
    def answer(self, ask: Ask) -> list[np.ndarray]:
        """The rows that are asked for, each of `horizon` values. The centre counts only if no quantile is asked."""

    @cached_property
    def point(self) -> list[np.ndarray]:
        return [rows[0] for rows in self.answer(Ask())]

    def paths(self, draws: int, seed: int | None) -> list[np.ndarray]:
        return self.answer(Ask((), self.uncertain, *check_draws(draws, seed, self.held)))

    def quantiles(self, levels: Sequence[float]) -> list[np.ndarray]:
        if not all(0 < level < 1 for level in levels):
            raise ValueError(f"a quantile's level must lie between 0 and 1, not {list(levels)}")
        return [rows[1:] for rows in self.answer(Ask(levels, self.uncertain))]

    def index(self, series: int) -> pd.Index:
        index, first = self.container.one(series).index, len(self.data.values[series])
        return pd.RangeIndex(first, first + self.horizon) if index is None else index

    def frame(self, level: float) -> pd.DataFrame:
        frames = []
        for series, (point, (lower, upper)) in enumerate(zip(self.point, self.quantiles(tails(level)), strict=True)):
            index, columns = self.index(series), {"forecast": point, "lower": lower, "upper": upper}
            frames.append(pd.DataFrame(columns, index.rename(index.name or "time")))
        return self.container.stacked(frames)
