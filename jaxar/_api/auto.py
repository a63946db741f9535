"""Fill gaps without choosing a model."""

import os
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxar._api import lazy
from jaxar._api.base import BaseResult, with_defaults
from jaxar._api.wishes import FillBounds, Kinds, Said
from jaxar._auto import summary
from jaxar._auto.audit import audit
from jaxar._auto.exploration import explore
from jaxar._auto.facts import Facts
from jaxar._auto.posterior import AutoPosterior
from jaxar._auto.setting import MOST_HARMONICS
from jaxar._data.axes import time_dims
from jaxar._data.calendar import Freq
from jaxar._data.censored import Censored
from jaxar._data.data import Data
from jaxar._data.exog import read_exog
from jaxar._data.extras import library_of
from jaxar._data.gaps import longest_gaps
from jaxar._data.holidays import Holidays, holiday_names, read_holidays
from jaxar._data.reading import Keys, read
from jaxar._data.seasons import steps_in
from jaxar._data.terms import Terms
from jaxar._files.atomic import check_writable, write_bytes
from jaxar._models.checks import count
from jaxar._models.terms import Period, Seasons, check_columns, read_seasons, waves
from jaxar._results.assessment import as_html
from jaxar._results.points import Decimals, check_decimals
from jaxar._runtime.workers import MAX_SEED


class Auto(BaseResult):
    """The models that fill some series best, and what follows from them. Made by `jaxar.auto` and `jaxar.load`.

    Unlike a fit, it fills the edges by default, its fills and forecasts are medians, and its residuals are in the
    data's units.
    """

    _law, _keeps_whole, _edges = AutoPosterior, True, True

    impute = with_defaults(BaseResult.impute, edges=True, statistic="median")
    interval = with_defaults(BaseResult.interval, edges=True)
    sample = with_defaults(BaseResult.sample, edges=True)

    def to_frame(self) -> Any:
        """One row per series: its leading model, and the errors on the hidden values."""
        return self._container.table(summary.frame(self._record))

    def assess(self, level: float = 0.9, *, seed: int | None = None) -> Any:
        """A table of how good the fills are, by series and length of gap, on values that are hidden anew.

        The search runs again without them, on up to four copies. Each row has the counts of values that are `missing`
        and `hidden`, our mean absolute `error`, the `coverage` of the interval, and the errors of a `line`, the `last`
        value, that a `season` earlier, the seasonal `profile` and a regression on the `neighbours`, where those exist.
        """
        return self._container.table(audit(self._record, level, seed))

    def report(
        self, path: str | os.PathLike[str], *, level: float = 0.9, period: str | int | None = None, max_gap: Any = None
    ) -> None:
        """Write one HTML file that needs no network: the models, the gaps, `assess`, `totals` and the warnings.

        The totals are over each `period`, by default days, months or years.
        """
        from jaxar._plots.page import page_of

        check_writable(path)
        facts = Facts.of(self._posterior, self.notes, level, period, max_gap)
        write_bytes(page_of(self._posterior, facts, max_gap).encode(), path)

    def _repr_html_(self) -> str:
        return as_html(f"The fills of {len(self._posterior.data):,} series", summary.frame(self._record))

    def __str__(self) -> str:
        return summary.text(self._record)

    def __repr__(self) -> str:
        return f"<jaxar.Auto: {len(self._posterior.data):,} series>"


class _Search(NamedTuple):
    """The checked options of `auto` and `fill`, which read the data and search its models."""

    seasons: dict[Period, int | None] | None
    joint: Any
    said: Said
    seed: int
    freq: Freq
    progress: bool | None
    keys: Keys
    holidays: Holidays | None

    @classmethod
    def of(cls, y: Any, seasons: Seasons, joint: Any, said: Said, seed: int, *rest: Any) -> "_Search":
        asked = None if isinstance(seasons, str) and seasons == "auto" else read_seasons(seasons)
        if joint not in ("auto", True, False):
            raise ValueError(f"joint must be 'auto', True or False, not {joint!r}")
        search = cls(asked, joint, said, count("seed", seed, 0, MAX_SEED), *rest)
        y = y.lower if isinstance(y, Censored) else y
        if search.keys.dim is None and library_of(y) == "xarray" and y.dims:
            return search._replace(keys=search.keys._replace(dim=(time_dims(y) or list(y.dims))[-1]))
        return search

    def read(self, y: Any, exog: Any, max_gap: Any = None) -> Data:
        data = read(y, self.freq, keys=self.keys)
        names, rows = ((), data.without_covariates()) if exog is None else read_exog(exog, data)
        names = names if self.holidays is None else (*names, *holiday_names(data.indexes()[0]))
        harmonics = {
            period: asked or min(int(steps_in(period, data.container.one(0).index) // 2), MOST_HARMONICS)
            for period, asked in (self.seasons or {}).items()
        }
        check_columns(len(names) + len(waves(harmonics)))
        longest_gaps(data, max_gap)  # A wrong one should not wait for the search.
        if exog is None and self.holidays is None:
            return data
        terms = Terms(names, rows, 0, (), np.ones((len(data), len(names)), bool), holidays=self.holidays)
        return replace(data, terms=replace(terms, exog=terms.with_holidays(rows, data.indexes())))

    def run(self, data: Data, every: bool) -> Auto:
        container = data.container
        labelled = bool(container.items) and all(item.index is not None for item in container.items)
        tabular = container.kind == "table" or (labelled and container.outer is not None)
        if self.joint is True and container.kind == "list" and not labelled:
            raise ValueError("joint=True needs series on the same rows, or with times: not a list of bare arrays")
        together = tabular if self.joint == "auto" else self.joint
        wishes = self.said.wishes(data, self.seasons)
        record = explore(data, wishes, together and len(data) > 1, self.seed, self.progress, every)
        return Auto(AutoPosterior.announce(record, stacklevel=4))


def auto(
    y: Any,
    *,
    seasons: Seasons = "auto",
    joint: bool | Literal["auto"] = "auto",
    exog: Any = None,
    holidays: Any = None,
    bounds: FillBounds = "auto",
    kind: Kinds = "auto",
    seed: int = 0,
    freq: Freq = None,
    progress: bool | None = None,
    dim: Hashable = None,
    id: Any = None,
    time: Hashable = None,
    value: Any = None,
) -> Auto:
    """Find the models that fill each series of `y` best, judged on values that are hidden from them.

    Args:
        y: An array of shape (..., T), a list of series, or a pandas, polars or Arrow table with time down its rows.
            Or a `Censored` of two such, whose censored values are filled within their bounds.
        seasons: Periods as `jaxar.fit` takes them, or None for none. By default they are found.
        joint: Whether a series may lean on the others, where that helps. By default the columns of a table may.
        exog: Covariates, as `jaxar.fit` takes them. They may have gaps.
        holidays: A country's code, such as "DE" or "DE-BY", or dates. They become covariates, also of later rows.
        bounds: The least and the greatest fill, of which either may be None, or have a value for each row. By default
            the fills keep to the side of zero that the data does, and within an extreme at which it piles up.
        kind: "real", "amount" (with true zeros), "count", "cumulative", "angle" (in degrees) or "category", or a dict
            of these by column. By default amounts, cumulative series and booleans are found from the data.
        seed: Decides all random numbers.
        freq: The spacing of labelled rows, if it is not to be inferred, or "rows" to take them as they come.
        progress: Whether to show a bar. By default long work shows one on a terminal.
        dim: The time dimension of an xarray DataArray or Dataset, by default the one with dates, or else the last.
        id: As for `jaxar.fit`, and so are `time` and `value`. The ids of a long table may lean on each other, as
            columns do, wherever their times overlap.

    Raises:
        ValueError: If an option is wrong, the times cannot be put on a grid, or no series has a number.
    """
    rest = freq, progress, Keys(dim, id, time, value), read_holidays(holidays)
    search = _Search.of(y, seasons, joint, Said.of(kind, bounds), seed, *rest)
    return search.run(search.read(y, exog), every=True)


def fill(
    y: Any,
    *,
    seasons: Seasons = "auto",
    joint: bool | Literal["auto"] = "auto",
    exog: Any = None,
    holidays: Any = None,
    bounds: FillBounds = "auto",
    kind: Kinds = "auto",
    seed: int = 0,
    freq: Freq = None,
    progress: bool | None = None,
    edges: bool = True,
    max_gap: Any = None,
    decimals: Decimals = None,
    dim: Hashable = None,
    id: Any = None,
    time: Hashable = None,
    value: Any = None,
) -> Any:
    """`y` with its gaps filled: `auto(y).impute()`, which has the meaning of the options.

    It spends no time on a series without gaps. On a Dask-backed cube it is lazy, and works chunk by chunk.
    """
    rest = freq, progress, Keys(dim, id, time, value), read_holidays(holidays)
    search = _Search.of(y, seasons, joint, Said.of(kind, bounds), seed, *rest)
    check_decimals(decimals)
    options = {"edges": edges, "max_gap": max_gap, "decimals": decimals}
    if not lazy.is_lazy(y):
        return search.run(search.read(y, exog, max_gap), every=False).impute(**options)
    if joint is True:
        raise ValueError("joint=True needs all the series at once, and so a cube that is loaded: call compute()")
    if not isinstance(kind, str) or any(np.ndim(end) > 1 for end in search.said.by_row):
        raise ValueError("kinds or bounds that differ by series need a cube that is loaded: call compute()")
    of_chunk = partial(_filled_chunk, search._replace(progress=False), options)
    return lazy.by_chunks(of_chunk, y, search.keys.dim, exog)


def _filled_chunk(search: _Search, options: dict[str, Any], y: Any, exog: Any) -> Any:
    data = search.read(y, exog, options["max_gap"])
    return search.run(data, every=False).impute(**options) if np.isfinite(y).any() else y
