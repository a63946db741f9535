"""Sample correlations of a user's data."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxar._data.calendar import Freq
from jaxar._data.containers import Container
from jaxar._data.reading import read
from jaxar._engines.protocol import Load
from jaxar._estimators import correlation
from jaxar._models.checks import count
from jaxar._runtime.buckets import by_length, stack
from jaxar._runtime.workers import Batch, Workers

MAX_LAGS = 10_000


def acf(y: Any, lags: int = 20, *, freq: Freq = None) -> Any:
    """The sample autocorrelation at lags 0 to `lags`, each from its own observed pairs. `y` is as for `fit`."""
    return _by_lag(correlation.acf, y, lags, freq)


def pacf(y: Any, lags: int = 20, *, freq: Freq = None) -> Any:
    """The sample partial autocorrelation at lags 0 to `lags`, with the gaps integrated out. `y` is as for `fit`."""
    return _by_lag(correlation.pacf, y, lags, freq)


def _of_one(name: str, lags: int, key: jax.Array, y: jax.Array) -> jax.Array:
    return getattr(correlation, name)(y, lags)


def _by_lag(function: Any, y: Any, lags: int, freq: Freq) -> Any:
    lags = count("lags", lags, 0, MAX_LAGS)
    if isinstance(y, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return jax.numpy.vectorize(lambda series: function(series, lags), signature="(t)->(l)")(y)
    data, workers = read(y, freq).refuse_bounds("a sample correlation"), Workers.of()
    for series, values in enumerate(data.values):
        if series in data.faults or np.isinf(values).any():
            raise ValueError(f"{data.container.describe(series)} holds values that are not finite numbers")
    results = np.empty((len(data), lags + 1))
    order = min(lags, correlation.FILLING_ORDER) if function is correlation.pacf else 0
    for members, length, _ in by_length(np.array([len(values) for values in data.values])):
        arguments = (np.zeros((len(members), 2), np.uint32), stack([data.values[member] for member in members], length))
        numbers = 8 * (length + lags) * (order + 1)
        batch = Batch(workers, len(members), Load(4, numbers, numbers * lags / 50))
        (results[members],) = batch.apply(_of_one, (function.__name__, lags), arguments)
    container = data.container
    if container.kind in ("array", "list"):
        return results.reshape(*container.shape, -1)
    index = pd.RangeIndex(lags + 1, name="lag")
    return Container(container.kind, container.shape, container.library, container.names, index).wrap(list(results))
