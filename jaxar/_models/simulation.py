"""Simulated series, and ways to damage them."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray

from jaxar._models import theory
from jaxar._models.ar import AR, cast, every_lag
from jaxar._models.dense import product, roots
from jaxar._models.terms import Seasons, check_beta, covariates
from jaxar._models.var import VAR, simulate_rows

Series = Float[Array, " time"]

_BURN_IN = 100


def as_series(y: ArrayLike) -> Series:
    """One series as a floating JAX array, in its own precision."""
    series = jnp.asarray(y)
    if series.ndim != 1 or series.size == 0:
        raise ValueError(f"expected one series of shape (T,), not shape {series.shape}; use jax.vmap for a batch")
    if jnp.iscomplexobj(series):
        raise TypeError("a series must hold real numbers")
    floating = jnp.issubdtype(series.dtype, jnp.floating)
    return series.astype(jnp.promote_types(series.dtype, jnp.float32) if floating else float)


def recurse(phi: Float[Array, " order"], drive: Series, past: Float[Array, " order"]) -> Series:
    """y[t] = phi·(y[t-1], …) + drive[t], from `past` with its newest value first."""

    def advance(lags: Array, push: Array) -> tuple[Array, Array]:
        value = (phi * lags).sum() + push
        return jnp.concatenate([value[None], lags])[:-1], value

    return lax.scan(advance, past, drive)[1]


def simulate(
    key: PRNGKeyArray,
    model: AR | VAR,
    length: int,
    *,
    initial: ArrayLike | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Series:
    """A series from the model, whose `beta` multiplies the columns of `exog`, the trend and the seasons.

    Its autoregressive part follows on from `initial`, the values back to the longest lag in time order. Without them,
    a stationary model starts in its stationary state, and any other from zeros. A `VAR` gives an array of shape (N, T),
    after a burn-in from zeros.
    """
    if model.phi.ndim != (3 if isinstance(model, VAR) else 1):
        raise ValueError("simulate takes one model; use jax.vmap for a batch")
    if length < 0:
        raise ValueError(f"length cannot be negative, and is {length}")
    model = cast(model, jnp.result_type(*jax.tree.leaves(model)))
    if isinstance(model, VAR):
        rows = simulate_rows(key, model, length, initial).T
        check_beta(model.beta, columns := covariates(rows[0], exog, trend, seasons))
        return rows if columns is None else rows + product("ia,ta->it", model.beta, columns)
    beta, volatility, noise = model.beta, model.volatility, model.noise
    model, (for_past, for_series) = AR(model.intercept, every_lag(model), model.innovations), jax.random.split(key)
    # The burn-in shares its volatility with the series.
    early = _BURN_IN + model.order
    swell = jnp.ones(early + length, model.phi.dtype)
    swell = swell if volatility is None else jnp.exp(volatility.sample(jax.random.fold_in(key, 2), len(swell)) / 2)
    if initial is None:
        past = _stationary_past(for_past, model, swell[:early])
    elif jnp.asarray(initial).shape == (model.order,):
        past = jnp.asarray(initial, model.phi.dtype)[::-1]
    else:
        raise ValueError(f"initial needs the {model.order} values before the series, not {jnp.asarray(initial).shape}")
    series = recurse(model.phi, model.intercept + swell[early:] * model.innovations.sample(for_series, (length,)), past)
    series = series if noise is None else series + noise.sample(jax.random.fold_in(key, 3), (length,))
    check_beta(beta, columns := covariates(series, exog, trend, seasons))
    return series if columns is None or beta is None else series + (columns * beta).sum(1)


def _stationary_past(key: PRNGKeyArray, model: AR, swell: Series) -> Float[Array, " order"]:
    """A stationary past, newest first: a Gaussian start settles slow modes, and a burn-in adds the family's tails."""
    if model.order == 0:
        return model.phi
    for_start, for_burn_in = jax.random.split(key)
    stationary = theory.is_stationary(model.phi)
    phi = jnp.where(stationary, model.phi, 0)
    lags = jnp.arange(model.order)
    covariances = theory.autocovariance(phi, model.innovations.bulk_variance(), model.order - 1)
    root = jnp.nan_to_num(roots(covariances[jnp.abs(lags[:, None] - lags)])[0])
    start = (model.intercept + model.innovations.mean()) / (1 - phi.sum())
    start = start + (root * jax.random.normal(for_start, lags.shape, phi.dtype)).sum(1)
    drive = model.intercept + swell * model.innovations.sample(for_burn_in, swell.shape)
    return jnp.where(stationary, recurse(phi, drive, start)[::-1][: model.order], 0)


def _check_fraction(fraction: ArrayLike) -> None:
    if isinstance(fraction, int | float) and not 0 <= fraction <= 1:
        raise ValueError(f"fraction must lie between 0 and 1, not {fraction}")


def delete_at_random(key: PRNGKeyArray, y: ArrayLike, fraction: ArrayLike, *, keep_first: int = 0) -> Series:
    """Set round(fraction·T) values to NaN, chosen at random from those after the first `keep_first`."""
    _check_fraction(fraction)
    y = as_series(y)
    deleted = jax.random.permutation(key, max(len(y) - keep_first, 0)) < jnp.round(jnp.multiply(fraction, len(y)))
    return jnp.where(jnp.pad(deleted, (len(y) - len(deleted), 0)), jnp.nan, y)


def delete_blocks(key: PRNGKeyArray, y: ArrayLike, fraction: ArrayLike, length: int, *, keep_first: int = 0) -> Series:
    """Set round(fraction·T / length) runs of `length` values to NaN. Runs never overlap, but may touch."""
    _check_fraction(fraction)
    y = as_series(y)
    capacity = len(y) - keep_first
    if not 1 <= length <= capacity:
        raise ValueError(f"length must lie between 1 and {capacity}, not {length}")
    blocks = jnp.minimum(jnp.round(jnp.multiply(fraction, len(y)) / length).astype(int), capacity // length)
    return jnp.where(block_mask(key, len(y), len(y), blocks, length, keep_first), jnp.nan, y)


def shuffled(key: PRNGKeyArray, size: int, count: ArrayLike) -> Integer[Array, " size"]:
    """The first `count` positions in random order, and then the others."""
    return jnp.argsort(jnp.where(jnp.arange(size) < count, jax.random.uniform(key, (size,)), 2))


def block_mask(key: PRNGKeyArray, size: int, stop: Any, blocks: Any, length: Any, start: Any) -> Bool[Array, " size"]:
    """A mask of `blocks` random runs of `length` positions between `start` and `stop`. Only `size` is static."""
    # The blocks are shuffled among the values that stay, each counting as one item.
    place, items = jnp.arange(size), stop - start - blocks * (length - 1)
    is_block = jnp.zeros_like(place).at[shuffled(key, size, items)].set((place < blocks).astype(place.dtype))
    starts = start + place + (jnp.cumsum(is_block) - is_block) * (length - 1)
    return jnp.cumsum(jnp.zeros_like(place).at[starts].add(is_block).at[starts + length].add(-is_block)) > 0


def with_outliers(y: Series, times: Array, sizes: Array, phi: Float[Array, " order"]) -> Series:
    """The series with outliers of `sizes` added at `times`, each of which `phi` carries forward."""
    return y + recurse(phi, jnp.zeros_like(y).at[times].set(sizes), jnp.zeros_like(phi))


def plant_outliers(
    key: PRNGKeyArray,
    y: ArrayLike,
    sizes: ArrayLike,
    *,
    kind: Literal["additive", "innovation"] = "additive",
    model: AR | None = None,
) -> tuple[Series, Integer[Array, " outliers"]]:
    """Add one outlier of each size at distinct random times, and return the series and those times.

    An additive outlier moves one value. An innovation outlier is a shock that `model` carries forward.
    """
    y = as_series(y)
    sizes = jnp.atleast_1d(jnp.asarray(sizes, y.dtype))
    if kind not in ("additive", "innovation"):
        raise ValueError(f"kind must be 'additive' or 'innovation', not {kind!r}")
    if kind == "innovation" and model is None:
        raise ValueError("innovation outliers need the model that carries them forward")
    phi = jnp.asarray(every_lag(model) if model is not None and kind == "innovation" else [], y.dtype)
    times = jax.random.choice(key, len(y), sizes.shape, replace=False)
    return with_outliers(y, times, sizes, phi), times
