"""The Gaussian likelihood and the variances of the missing values under any lags, which no iteration gives."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.blocks import Factors, factor, inverse_diagonal, log_root
from jaxar._engines.common.series import Mask, Series
from jaxar._engines.wide.iterative import least_squares
from jaxar._engines.wide.kernel import bulk_terms
from jaxar._engines.wide.windows import Recursion, Windows
from jaxar._models.ar import AR


def factors_of(recursion: Recursion, windows: Windows, precision: Series) -> Factors:
    """The factors of the missing values' precision, at `windows.places`. A censored value has 1 on the diagonal."""
    (blocks, band), lags = windows.places.shape, np.array([0, *recursion.lags])
    # A window joins the value at its longer lag to that at its shorter one.
    longer, shorter = np.tril_indices(len(lags))
    time, polynomial = windows.places.reshape(-1, 1), jnp.append(1, -recursion.phi)
    window, other = time + lags[longer], time + lags[longer] - lags[shorter]

    def at(values: Array, times: Array) -> Array:
        return values.at[times].get(mode="fill", fill_value=0)

    missing = at(windows.missing, time)
    counted = missing & at(windows.missing, other) & (at(recursion.carry, window) | (longer == 0))
    entries = counted * at(precision * jnp.square(recursion.gain), window) * polynomial[longer] * polynomial[shorter]
    row = jnp.arange(blocks * band)[:, None]
    column = jnp.where(counted, at(jnp.cumsum(windows.hidden), other) - 1 - row // band * band, 0)
    padding = ~missing & (jnp.arange(2 * band) == row % band)
    upper = padding.astype(precision.dtype).at[row, column].add(entries, mode="drop")
    return factor(upper.reshape(blocks, band, -1))


def variances(recursion: Recursion, windows: Windows, precision: Series) -> Float[Array, "blocks band"]:
    """The variances of the values at `windows.places`."""
    return inverse_diagonal(factors_of(recursion, windows, precision))


def log_likelihood(recursion: Recursion, windows: Windows, mean: Series, precision: Series, counted: Mask) -> Scalar:
    """The log density of the observed values of the `counted` windows, given each innovation's mean and precision."""
    (fill,) = least_squares(recursion, windows, precision, (recursion.base - mean)[None])
    volumes = jnp.log(jnp.where(counted, precision * jnp.square(recursion.gain), 1) / (2 * math.pi))
    terms = jnp.where(counted, volumes - precision * jnp.square(recursion.innovations(fill) - mean), 0)
    volume = log_root(factors_of(recursion, windows, precision))
    return (terms.sum() + windows.missing.sum(dtype=fill.dtype) * math.log(2 * math.pi)) / 2 - volume


def gaussian_likelihood(model: AR, windows: Windows) -> Scalar:
    terms = bulk_terms(model, windows)
    return log_likelihood(windows.recursion(model), windows, *terms, windows.recursive | windows.missing)
