"""Which engine serves a model, and with what layout. Nothing above this asks what kind of model it has."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxar._engines.common.layout import Census, Layout, WideLayout
from jaxar._engines.common.observations import Bounds, is_censored, is_traced, stand_ins
from jaxar._engines.packed.engine import PackedEngine
from jaxar._engines.protocol import Engine
from jaxar._engines.vector.engine import VectorEngine
from jaxar._engines.vector.system import VectorLayout
from jaxar._engines.wide.engine import WideEngine
from jaxar._models.ar import checked_lags, is_plain, is_subset
from jaxar._models.var import VAR


def engine_for(model: Any, censored: bool = False) -> type[Engine]:
    """The engine for an `AR` or a `VAR`, whose series may have censored values."""
    if isinstance(model, VAR):
        if censored:
            raise TypeError("a vector model takes no censored values")
        return VectorEngine
    return PackedEngine if is_plain(model) and not censored else WideEngine


def engine_holding(y: Any, model: Any, layout: Any = None) -> Engine:
    """The model's engine, with the user's layout, or else the smallest that holds the gaps of `y`."""
    kind = engine_for(model, isinstance(y, Bounds))
    if kind is VectorEngine:
        return kind(VectorLayout.for_system(y, model.lags, layout))
    return kind(_layout(y, model.lags, kind is PackedEngine, layout))


def layout_of(y: ArrayLike | Bounds, order: int = 1, *, lags: Iterable[int] | None = None) -> Any:
    """The smallest layout for a series or a batch of them, or one that holds any gaps if `y` is traced."""
    lags = tuple(range(1, order + 1)) if lags is None else tuple(sorted(checked_lags(lags)))
    return _layout(y, lags, not (is_subset(lags) or isinstance(y, Bounds)), None)


def _layout(y: ArrayLike | Bounds, lags: tuple[int, ...], packed: bool, given: Any) -> Layout | WideLayout:
    bounded, length = isinstance(y, Bounds), np.shape(y.lower if isinstance(y, Bounds) else y)[-1]
    if given is not None:
        wide = isinstance(given, WideLayout)
        if bounded != (wide and given.hidden is not None):
            raise ValueError("a censored series and a plain one need layouts of their own; use jaxar.layout_of(y)")
        if not bounded and wide != is_subset(lags):
            raise ValueError(f"this layout is for other lags; make it with jaxar.layout_of(y, lags={list(lags)})")
        return given if packed or wide else WideLayout.for_any(length, lags, given)
    if is_traced(y):
        return Layout(1, length) if packed else WideLayout.for_any(length, lags, censored=bounded)
    if isinstance(y, Bounds):
        values, limits = stand_ins(*(np.asarray(side, float).reshape(-1, length) for side in (y.lower, y.upper)))
        return WideLayout.of(np.isnan(values), lags, censored=np.asarray(is_censored(limits)))
    missing = np.isnan(np.asarray(y, float)).reshape(-1, length)
    return Census.of(missing, len(lags)).layout() if packed else WideLayout.of(missing, lags)
