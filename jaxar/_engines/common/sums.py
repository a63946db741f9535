"""The law of a weighted sum of standard t variates, from its characteristic function, in NumPy or JAX's float64.

A forecast's error is such a sum, and at order 1 so is the surprise after a gap. A t variate is normal given its
variance, so its characteristic function is a sum over a grid of log variances, and that of a sum is a product. The
inversion runs along the ray arg(u) = pi/8, where nothing oscillates for long, by the trapezoid rule in log|u|. Both
steps are products with fixed matrices. The absolute error is under 1e-8, so far in a tail the answer is NaN.
Quantiles are read by inverse interpolation, as SciPy's `elementwise.find_root` takes twice as long (docs/internals.md).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Complex, Float, Integer
from numpy.linalg import matrix_power

Values = Any
"""A NumPy or a JAX array of any shape."""
Transform = Complex[np.ndarray, "... frequencies"]

_VARIANCE_SPACING, _FREQUENCY_SPACING = 0.07, 0.125
_LOG_VARIANCES = np.arange(-14, 34, _VARIANCE_SPACING)
# How many frequencies serve sums and scales up to each size.
_FREQUENCIES = {200: 92, math.inf: 144}
# Up to these halves of nu, every third and every second log variance is enough.
_HALVES_FOR_SKIPPING = np.array([12, 32])
# Tables are evenly spaced in asinh of the sum, and are read by polynomials through this many points.
_SPACING, _POINTS, _LENGTH = 0.08, 6, 156
_STENCIL = np.arange(_POINTS) - (_POINTS // 2 - 1)
_LEAST_TRUSTED = 1e-6
# The grids resolve these, with a margin for a step beyond a fit's bound.
_NU = 0.4, 130.0
_LAWS_AT_ONCE = 512
# A share of exp(-_FAINT) is nothing.
_FAINT = 28


class _Matrices(NamedTuple):
    """Fixed matrices for transforms held as real and imaginary parts in turn. The last two come with a row to add."""

    interpolation: Values
    """The map from falling powers of a place to the stencil's weights there, for a value and two derivatives."""
    forward: Values
    density: tuple[Values, Values]
    survival: tuple[Values, Values]


@functools.cache
def _matrices(frequencies: int) -> _Matrices:
    # The lowest frequencies, which only larger sums could tell apart, are spread ever wider.
    places = _FREQUENCY_SPACING * np.arange(frequencies)
    spread = np.exp(2.5 - places)
    u, step = np.exp(3.8 - places[::-1] - spread + 1j * math.pi / 8), _FREQUENCY_SPACING * (1 + spread) / math.pi
    sums = np.sinh(_SPACING * (np.arange(_LENGTH) + _STENCIL[0]))
    waves, derivative = np.exp(1j * np.abs(sums)[:, None] * u), np.diag(np.arange(_POINTS - 1, 0, -1), 1)

    def inverse(kernel: np.ndarray, of_cauchy: Values) -> tuple[Values, Values]:
        """The matrix and row that invert the difference from a Cauchy law, as that vanishes where frequencies end."""
        return np.conj(step * kernel).view(float).T.copy(), of_cauchy - np.real(kernel @ (step * np.exp(-u)))

    return _Matrices(
        np.stack([np.linalg.inv(np.vander(_STENCIL)).T @ matrix_power(derivative, order) for order in range(3)]),
        np.expm1(-np.exp(_LOG_VARIANCES)[:, None] * u * u / 2).view(float),
        inverse(waves * u, 1 / (math.pi * (1 + sums * sums))),
        inverse(1j * np.sign(sums)[:, None] * (waves - 1), np.arctan2(1, sums) / math.pi),
    )


def library_of(values: Values) -> Any:
    """NumPy for the host's arrays, which compiles nothing and can skip work, and else `jax.numpy`."""
    return np if isinstance(values, np.ndarray | np.generic) else jnp


def log_gamma(values: Values) -> Values:
    """Return the log gamma function of each value, without SciPy, which is slow to import."""
    if library_of(values) is jnp:
        return lax.lgamma(values)
    return np.fromiter(map(math.lgamma, values.ravel().tolist()), float).reshape(values.shape)


def _times(rows: Values, matrix: Values) -> Values:
    """Multiply the rows by the matrix in one product, however they are stacked."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def _needed(half: Values, square: Values) -> slice:
    """Select the log variances that carry the mass of t variates with nu = 2·half, each times the root of `square`."""
    low = np.fmin.reduce(np.log(square / (1 + _FAINT / half + np.sqrt(_FAINT / half))), None, initial=-1)
    high = np.fmax.reduce(np.log(square) + 1 + _FAINT / (half + 0.5), None, initial=1)
    first, last = np.searchsorted(_LOG_VARIANCES, [low, high])
    # Lighter tails have narrower peaks.
    return slice(first, last, 1 + int((np.fmax.reduce(half, None, initial=0) <= _HALVES_FOR_SKIPPING).sum()))


def transform(weight: Values, nu: Values, reach: float = math.inf) -> Transform:
    """Return the characteristic function of `weight` times a t variate, for sums that lie and spread in `reach`."""
    forward = _matrices(next(count for size, count in _FREQUENCIES.items() if reach <= size)).forward
    xp = library_of(nu)
    half = xp.where((nu >= _NU[0]) & (nu <= _NU[1]), nu / 2, np.nan)
    square = xp.where(xp.abs(weight) < 1e4, xp.maximum(weight * weight, 1e-30), np.nan)
    needed = _needed(half, square) if xp is np else slice(None, None, 1)
    grid, rate, step = _LOG_VARIANCES[needed], half * square, needed.step * _VARIANCE_SPACING
    terms = xp.stack(xp.broadcast_arrays(half * xp.log(rate) - log_gamma(half) + math.log(step), -half, -rate), -1)
    masses = _times(terms, np.stack([np.ones_like(grid), grid, np.exp(-grid)]))
    # The last point takes all the mass beyond it.
    share = -xp.expm1(-half * step)
    if xp is jnp:
        return _times(jnp.exp(masses).at[..., -1].divide(share), forward).view(complex) + 1
    # The floor keeps subnormal numbers, which are slow, out of the product.
    np.exp(np.maximum(masses, -200, out=masses), out=masses)
    masses[..., -1] /= share
    found = _times(masses, forward[needed]).view(complex)
    found += 1
    return found


def _table(law: Transform, matrix: Values, row: Values) -> Values:
    return _times(law.view(float), matrix) + row


def _through(nodes: Values, values: Values, at: Values | float) -> Values:
    """Evaluate the polynomial through the points along the first axis, by Neville's scheme."""
    for span in range(1, len(values)):
        values = values[1:] + (values[1:] - values[:-1]) * (at - nodes[span:]) / (nodes[span:] - nodes[:-span])
    return values[0]


def log_density(
    laws: Complex[Values, "laws series frequencies"], series_of: Integer[Values, " values"], sums: Values
) -> Float[Values, "3 laws values"]:
    """Return the log density of each sum under each law of its series, with two derivatives in the sum."""
    xp, matrices = library_of(sums), _matrices(laws.shape[-1])
    place = xp.arcsinh(xp.abs(sums)) / _SPACING
    place = xp.where(place < _LENGTH - _POINTS, place, np.nan)
    cell = xp.nan_to_num(place).astype(int)
    length = cell.max() + _POINTS if xp is np else _LENGTH
    tables = _table(laws, *(part[..., :length] for part in matrices.density)).reshape(len(laws), -1)
    near = tables.take(series_of * length + cell + np.arange(_POINTS)[:, None], 1)
    trusted = near[0].min(0) * (1 + xp.abs(sums)) > _LEAST_TRUSTED
    value, slope, bend = matrices.interpolation @ xp.vander(place - cell, _POINTS).T
    pace = xp.copysign(1 / _SPACING, sums) / xp.hypot(1, sums)
    weights = xp.stack([value, slope * pace, bend * pace**2 - slope * pace * sums / (1 + sums * sums)])
    return xp.einsum("dpv,lpv->dlv", weights, xp.log(xp.where(trusted, near, np.nan)))


def running_quantiles(
    weights: Float[np.ndarray, "series terms"], nu: Float[np.ndarray, " series"], levels: Sequence[float]
) -> Float[np.ndarray, "levels series terms"]:
    """Return the quantiles of the sum of each series' first terms, for every number of them."""
    found, size = np.empty((len(levels), *weights.shape)), max(_LAWS_AT_ONCE // weights.shape[1], 1)
    with np.errstate(all="ignore"):
        for start in range(0, len(weights), size):
            block = slice(start, start + size)
            found[:, block] = quantiles_so_far(weights[block], nu[block, None], levels)
    return found


def quantiles_so_far(weights: Values, nu: Values, levels: Sequence[float] | Values) -> Values:
    """`running_quantiles` in one piece, on the host or as a pure function. `nu` must broadcast against the weights."""
    xp, laws, found = library_of(nu), transform(weights, nu).cumprod(-2), []
    tables = _table(laws, *_matrices(laws.shape[-1]).survival)
    for level in levels:
        tail = xp.minimum(level, 1 - level)
        cell = xp.clip((tables > tail).sum(-1, keepdims=True) - _POINTS // 2, 0, _LENGTH - _POINTS)
        near = xp.moveaxis(xp.take_along_axis(tables, cell + np.arange(_POINTS), -1), -1, 0)
        heights = xp.log(xp.where((near[-1] > _LEAST_TRUSTED / 10) & (near[-1] < tail), near, np.nan))
        place = cell[..., 0] + _through(heights, _STENCIL.reshape(-1, *[1] * (near.ndim - 1)), xp.log(tail))
        found.append(xp.sign(level - 0.5) * xp.sinh(_SPACING * place))
    return xp.asarray(found).reshape(len(levels), *tables.shape[:-1])
