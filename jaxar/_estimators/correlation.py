"""The sample autocorrelation and partial autocorrelation of a series with NaN for gaps."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxar._engines.common.layout import Layout
from jaxar._engines.common.series import Series, filtered
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import find_gaps
from jaxar._models.theory import from_reflection, levinson_durbin, unexplained

ByLag = Float[Array, " lags+1"]

# The highest order of the model that fills the gaps. Its cost grows with the square.
FILLING_ORDER = 60
_MOST_STEPS = 200
_TOLERANCE = 2e-5


def _centred(y: Series) -> tuple[Series, Bool[Array, " time"]]:
    """The series about its mean and at most 1 in size, with 0 in its gaps, and where it lies within its ends."""
    observed, time = ~jnp.isnan(y), jnp.arange(y.size)
    # Measured from its least value, a constant series is exactly 0, and so gives NaN and not rounding error.
    centred = jnp.where(observed, y, 0) - jnp.nanmin(y)
    centred = jnp.where(observed, centred - jnp.mean(centred, where=observed), 0)
    return centred / jnp.max(jnp.abs(centred)), (time >= observed.argmax()) & (time < y.size - observed[::-1].argmax())


def _lagged_sums(series: Series, lags: int) -> ByLag:
    padded = jnp.pad(series, (0, lags))
    shifted = partial(lax.dynamic_slice_in_dim, padded, slice_size=series.size)
    return lax.map(lambda lag: jnp.sum(series * shifted(lag)), jnp.arange(lags + 1))


@partial(jax.jit, static_argnames="lags")
def acf(y: Float[ArrayLike, " time"], lags: int) -> ByLag:
    """The autocorrelation at lags 0 to `lags`, within [-1, 1]. NaN at a lag with no observed pair.

    Each lag averages over its own pairs, which is consistent when gaps fall at random. The factor
    1 - lag / span then makes it the usual estimate when there are no gaps.
    """
    y = jnp.asarray(y, jnp.result_type(y, float))
    centred, inside = _centred(y)
    products, pairs = jax.vmap(partial(_lagged_sums, lags=lags))(jnp.stack([centred, ~jnp.isnan(y)]))
    covariance = products / jnp.maximum(pairs, 1) * (1 - jnp.arange(lags + 1, dtype=y.dtype) / inside.sum())
    return jnp.where(pairs > 0, jnp.clip(covariance / covariance[0], -1, 1), jnp.nan)


@partial(jax.jit, static_argnames="lags")
def pacf(y: Float[ArrayLike, " time"], lags: int) -> ByLag:
    """The partial autocorrelation at lags 0 to `lags`. NaN from the first lag with no observed pair.

    In a persistent series it rests on small differences between autocorrelations, which the noise of taking each from
    its own pairs would swamp. So it comes from the autocovariance that the complete series is expected to have.
    """
    y = jnp.asarray(y, jnp.result_type(y, float))
    pairwise = acf(y, lags)
    _, reflection, _ = levinson_durbin(_expected_autocovariance(y, jnp.nan_to_num(pairwise)) if lags else pairwise)
    return jnp.where(jnp.cumsum(jnp.isnan(pairwise)) > 0, jnp.nan, jnp.append(1, reflection))


def _expected_autocovariance(y: Series, pairwise: ByLag) -> ByLag:
    """EM with the Yule-Walker equations as its M-step, which is exact for a series with zeros beyond its ends."""
    (centred, inside), lags = _centred(y), pairwise.size - 1
    order, missing = min(lags, FILLING_ORDER), inside & jnp.isnan(y)
    gaps = find_gaps(jnp.pad(jnp.where(missing, jnp.nan, centred), order), order, Layout(1, y.size + order))
    rows = jax.tree.map(lambda leaf: leaf[0], gaps.rows)

    def expected(phi: Array, variance: Array) -> ByLag:
        residuals = rows.scored * filtered(phi, rows.windows(jnp.zeros_like(rows.prior)))
        factor, _ = banded.eliminate(phi, rows, jnp.ones_like(residuals), residuals)
        mean = gaps.unpack(rows.placeholders[None] + banded.substitute(factor, factor.offset), gaps.filled)
        spread = banded.covariances(phi, rows, factor, lags).total[0]
        return (_lagged_sums(mean, lags) + variance * spread) / inside.sum()

    def step(covariances: ByLag) -> ByLag:
        phi, _, variance = levinson_durbin(covariances[: order + 1])
        return expected(phi, variance)

    def settle(_: object, start: ByLag) -> ByLag:
        def going(carry: tuple) -> Array:
            new, old = (levinson_durbin(covariances[: order + 1])[1] for covariances in carry[:2])
            return missing.any() & (jnp.abs(new - old).max() > _TOLERANCE) & (carry[2] < _MOST_STEPS)

        return lax.while_loop(going, lambda carry: (step(carry[0]), carry[0], carry[2] + 1), (start, 0 * start, 0))[0]

    def solve_linear(linear: Callable[[ByLag], ByLag], values: ByLag) -> ByLag:
        return jnp.linalg.solve(jax.jacfwd(linear)(values), values)

    # Pairs give a consistent start, which is cut short where it fits no stationary series.
    reflection = levinson_durbin(pairwise[: order + 1])[1]
    reflection = jnp.where(jnp.abs(reflection) < 1, reflection, 0).at[0].set(0.999 * reflection[0])
    variance = jnp.square(centred).sum() / (inside & ~missing).sum() * unexplained(reflection).prod()
    start = lax.stop_gradient(expected(from_reflection(reflection), variance))
    return lax.custom_root(lambda covariances: step(covariances) - covariances, start, settle, solve_linear)
