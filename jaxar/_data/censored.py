"""The public form of a censored series, and its constructors."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxar._data import limits
from jaxar._data.data import Data
from jaxar._data.extras import library_of, optional
from jaxar._data.reading import read
from jaxar._engines.common.observations import Bounds, is_traced


class Censored(Bounds):
    """Series whose values are known only to lie between `lower` and `upper`, which have one type and one shape.

    Equal bounds are an exact value, an open bound is infinite, and a gap is NaN in both. `fit`, `select`, `auto` and
    `fill` take it in place of the data. With arrays it is a JAX tree, which the pure functions take.

    The constructors take data as `fit` does, or a `Censored`. A limit is a number, or has a value for each row, where
    NaN is no limit. For a table it may also be a table, or a mapping from the columns' names.
    """

    @classmethod
    def floor(cls, y: Any, limit: Any) -> Self:
        """Censor at a detection limit: values at or under it, and words like "ND", are only known not to exceed it."""
        return cls(*_under("floor", y, limit))

    @classmethod
    def ceiling(cls, y: Any, limit: Any) -> Self:
        """Censor at a ceiling: values at or over `limit` are only known not to be below it."""
        return cls(*_under("ceiling", y, limit))

    @classmethod
    def rounded(cls, y: Any, step: Any) -> Self:
        """Take each exact value as rounded to the nearest multiple of `step`, and so known to within half a step."""
        return cls(*_under("rounded", y, step))


def _under(rule: str, y: Any, limit: Any) -> tuple[Any, Any]:
    lower, upper = (y.lower, y.upper) if isinstance(y, Bounds) else (y, y)
    if isinstance(lower, jax.Array) or is_traced(limit):
        both: Any = jnp.stack([lower, upper], -1)
        both = limits.RULES[rule](both, limit if is_traced(limit) else np.asarray(limit))
        return both[..., 0], both[..., 1]
    if library_of(lower) == "xarray":
        return _of_cube(rule, lower, upper, limit)
    data = read(y, "rows", words=True)
    pairs = [limits.RULES[rule](data.pairs(series), _limit(limit, data, series)) for series in range(len(data))]
    lower, upper = (data.container.wrap([bounds[:, side] for bounds in pairs], with_text=True) for side in (0, 1))
    return lower, upper


def _of_cube(rule: str, *parts: Any) -> tuple[Any, Any]:
    def under(lower: np.ndarray, upper: np.ndarray, limit: Any) -> tuple:
        both = limits.RULES[rule](np.stack([lower, upper], -1).astype(float), np.asarray(limit, float))
        return both[..., 0], both[..., 1]

    options = {"output_core_dims": [[], []], "keep_attrs": True, "dask": "allowed"}
    return optional("xarray", "A cube").apply_ufunc(under, *(side.compute() for side in parts[:2]), parts[2], **options)


def _limit(limit: Any, data: Data, series: int) -> np.ndarray:
    container, length = data.container, len(data.values[series])
    if isinstance(limit, Mapping | pd.DataFrame):
        for name in (name for name in limit if name not in container.series_index()):
            raise ValueError(f"there is a limit for {name!r}, and no such series")
        limit = limit.get(container.name(series), np.nan)
    elif container.kind == "list" and isinstance(limit, list) and len(limit) == len(data):
        limit = limit[series]
    index = container.one(series).index if container.time_column is None else None
    if isinstance(limit, pd.Series) and index is not None and not limit.index.equals(index):
        if not (limit.index.is_unique and index.isin(limit.index).all()):
            raise ValueError("the limits need one row for each label of the data; give one for each column as a dict")
        limit = limit.reindex(index)
    values = np.asarray(limit, float)
    # A table has time down its rows, and an array along its last axis.
    values = values.T if container.kind == "table" else values
    try:
        by_series = np.broadcast_to(values, (*container.shape, length))
    except ValueError:
        raise ValueError(f"limits of shape {np.shape(limit)} do not suit series of {length:,} values") from None
    return by_series[np.unravel_index(series, container.shape)]
