"""Which engine serves a model, and with what layout. Nothing above this asks what kind of model it has."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxar._engines.common.edged import edges_of, with_edges
from jaxar._engines.common.layout import Census, Layout, WideLayout, edge_count
from jaxar._engines.common.observations import Bounds, Observations, is_censored, is_traced, stand_ins
from jaxar._engines.layered.engine import LayeredEngine
from jaxar._engines.layered.track import LayeredLayout
from jaxar._engines.packed.engine import PackedEngine
from jaxar._engines.protocol import Engine
from jaxar._engines.vector.engine import VectorEngine
from jaxar._engines.vector.system import VectorLayout
from jaxar._engines.wide.engine import WideEngine
from jaxar._models.ar import AR, checked_lags, is_layered, is_plain, is_subset
from jaxar._models.spec import check_reach
from jaxar._models.terms import Seasons, check_beta, covariates
from jaxar._models.var import VAR


def engine_for(model: Any, censored: bool = False) -> type[Engine]:
    """The engine for an `AR` or a `VAR`, whose series may have censored values."""
    if isinstance(model, VAR):
        if censored:
            raise TypeError("a vector model takes no censored values")
        return VectorEngine
    if is_layered(model):
        if censored:
            raise ValueError("volatility and noise take no censored values")
        check_reach(model.lags)
        return LayeredEngine
    return PackedEngine if is_plain(model) and not censored else WideEngine


def observed(
    model: Any, y: Any, exog: ArrayLike | None, trend: int | None, seasons: Seasons, horizon: int = 0
) -> Observations:
    """The data that a pure function is given, checked against its model, and followed by `horizon` empty rows."""
    if not isinstance(model, AR | VAR):
        raise TypeError(f"the model must be a jaxar.AR or a jaxar.VAR, such as fit.model, not a {type(model).__name__}")
    kind = engine_for(model, isinstance(y, Bounds))
    seen = kind.observe(y).followed_by_gaps(horizon)
    if horizon and exog is not None and np.shape(exog)[:1] != seen.values.shape[-1:]:
        raise ValueError(f"exog needs {seen.values.shape[-1]} rows: those of y, and then {horizon} for the forecast")
    seen = seen._replace(exog=covariates(jnp.atleast_2d(seen.values)[0], exog, trend, seasons))
    kind.check(model, seen.values)
    check_beta(model.beta, seen.exog)
    return seen


def bare(model: Any) -> Any:
    """The model of what the regression leaves."""
    return model if model.beta is None else eqx.tree_at(lambda model: model.beta, model, None)


def engine_holding(y: Any, model: Any, layout: Any = None) -> Engine:
    """The model's engine, with the user's layout, or else the smallest that holds the gaps of `y`."""
    kind = engine_for(model, isinstance(y, Bounds))
    if kind is VectorEngine:
        return kind(with_edges(VectorLayout.for_system(y, model.lags, layout), 0))
    if kind is LayeredEngine:
        # Every time has a row, so any layout will do.
        rows = np.shape(y)[-1]
        return kind(LayeredLayout(rows) if is_traced(y) else LayeredLayout.of(np.isnan(np.asarray(y, float))[None]))
    return kind(with_edges(_layout(y, model.lags, kind is PackedEngine, layout), 0))


def engine_covering(y: Any, model: Any, layout: Any, horizon: int) -> Engine:
    """The model's engine, with room for the gaps at the edges of `y` too, and for `horizon` more rows."""
    engine = engine_holding(y, model, layout)
    values = y.lower if isinstance(y, Bounds) else y
    edges = (
        _edges(y, engine, model.lags, np.ndim(values) - 1) if layout is None or is_layered(model) else edges_of(layout)
    )
    return type(engine)(engine.extended(edges + horizon, model))


def layout_of(y: ArrayLike | Bounds, order: int = 1, *, lags: Iterable[int] | None = None) -> Any:
    """The smallest layout for a series or a batch of them, or one that holds any gaps if `y` is traced."""
    lags = tuple(range(1, order + 1)) if lags is None else tuple(sorted(checked_lags(lags)))
    layout = _layout(y, lags, not (is_subset(lags) or isinstance(y, Bounds)), None)
    return with_edges(layout, _edges(y, PackedEngine, lags, 0))


def vector_layout_of(y: ArrayLike, lags: tuple[int, ...]) -> VectorLayout:
    """The smallest layout for a system or a batch of them."""
    missing = np.isnan(np.asarray(y, float))
    layout = VectorLayout.of(missing.reshape(-1, *missing.shape[-2:]), lags)
    return with_edges(layout, _edges(y, VectorEngine, lags, 1))


def _edges(y: Any, engine: Engine | type[Engine], lags: tuple[int, ...], coupled_axes: int) -> int:
    """How many rows the gaps at the edges add to a layout. One for a traced `y` holds all but the run-in already."""
    if is_traced(y):
        return engine.run_in(lags)
    values = stand_ins(np.asarray(y.lower, float), np.asarray(y.upper, float))[0] if isinstance(y, Bounds) else y
    missing = np.isnan(np.asarray(values, float))
    systems = missing.reshape(-1, missing.shape[-2] if coupled_axes else 1, missing.shape[-1])
    return edge_count(systems, max(lags, default=0), engine.run_in(lags))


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
