"""What an AR model implies: reflection coefficients, poles, autocovariance, spectrum and model error.

Reflection coefficients are the partial autocorrelations, so the last one equals `phi[-1]`. Broersen's a and
k are their negatives. The recursions carry the polynomial (1, -phi) together with its mirror image, which
keeps every shape fixed, so that compile time does not grow with the order.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float


@jax.jit
def from_reflection(reflection: Float[ArrayLike, " p"]) -> Float[Array, " p"]:
    """The coefficients phi, which are stationary when every reflection coefficient is within (-1, 1)."""
    return predictors(_floats(reflection))[-1]


def predictors(reflection: Float[Array, "p *lanes"]) -> Float[Array, "p+1 p *lanes"]:
    """The predictors of each order: row m best predicts a value from the m before it (Broersen's equation 4)."""

    def step(polynomials: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], Array]:
        polynomials = _raise_order(*polynomials, coefficient)
        return polynomials, -polynomials[0][1:]

    one = jnp.concatenate([jnp.ones((1, *reflection.shape[1:]), reflection.dtype), jnp.zeros_like(reflection)])
    _, rows = jax.lax.scan(step, (one, one), reflection)
    return jnp.concatenate([jnp.zeros_like(reflection)[None], rows])


@jax.jit
def to_reflection(phi: Float[ArrayLike, " p"]) -> Float[Array, " p"]:
    """The reflection coefficients of phi. Without stationarity, some entry is NaN or outside (-1, 1)."""

    def step(polynomials: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, mirror = polynomials
        coefficient = -mirror[0]
        shrink = unexplained(coefficient)
        lower, lower_mirror = forward + coefficient * mirror, mirror + coefficient * forward
        return (lower / shrink, jnp.append(lower_mirror[1:], 0) / shrink), coefficient

    polynomial = _polynomial(_floats(phi))
    return jax.lax.scan(step, (polynomial, polynomial[::-1]), length=polynomial.size - 1, reverse=True)[1]


def unexplained(reflection: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 - k², the share of the prediction variance that a lag leaves, without cancellation near |k| = 1."""
    return (1 - reflection) * (1 + reflection)


@jax.jit
def levinson_durbin(
    autocovariance: Float[ArrayLike, " p+1"],
) -> tuple[Float[Array, " p"], Float[Array, " p"], Float[Array, ""]]:
    """Solve the Yule-Walker equations for phi, the reflection coefficients and the innovation variance.

    A sequence estimated from data with gaps need not be positive definite. Then some reflection coefficient
    reaches ±1 or beyond: it is held at ±1, which leaves no variance, and the later ones are 0.
    """
    autocovariance = _floats(autocovariance)
    later = jnp.append(autocovariance[1:], 0)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Array]:
        forward, mirror, variance = state
        exhausted = variance <= 0
        coefficient = jnp.sum(mirror * later) / jnp.where(exhausted, jnp.inf, variance)
        coefficient = jnp.clip(coefficient, -1, 1)
        return (*_raise_order(forward, mirror, coefficient), variance * unexplained(coefficient)), coefficient

    one = jnp.zeros_like(autocovariance).at[0].set(1)
    (forward, _, variance), reflection = jax.lax.scan(step, (one, one, autocovariance[0]), length=one.size - 1)
    return -forward[1:], reflection, variance


@jax.jit
def is_stationary(phi: Float[ArrayLike, " p"]) -> Bool[Array, ""]:
    """Whether every pole is inside the unit circle, decided without finding the poles."""
    return jnp.all(jnp.abs(to_reflection(phi)) < 1)


@jax.jit
def roots(phi: Float[ArrayLike, " p"]) -> Complex[Array, " p"]:
    """The poles, largest first: the roots of z^p - phi[0]·z^(p-1) - … - phi[p-1]."""
    phi = _floats(phi)
    if phi.size == 0:
        return jax.lax.complex(phi, phi)
    companion = jnp.eye(phi.size, k=-1, dtype=phi.dtype).at[0].set(phi)
    # JAX has no eigenvalues of a general matrix on a TPU.
    poles = jax.lax.platform_dependent(companion, tpu=lambda matrix: aberth(matrix[0]), default=jnp.linalg.eigvals)
    return poles[jnp.argsort(-jnp.abs(poles))]


def aberth(phi: Float[Array, " p"]) -> Complex[Array, " p"]:
    """The poles in no order, by Newton's steps that each keep clear of the other poles (Aberth, 1973)."""
    polynomial, lags = _polynomial(phi), jnp.arange(1, phi.size + 1, dtype=phi.dtype)

    def step(_: int, poles: Array) -> Array:
        # Outside the unit circle the reversed polynomial in 1/z stands in, whose powers cannot overflow.
        outside = jnp.abs(poles) > 1
        at, ordered = (
            jnp.where(outside, 1 / poles, poles),
            jnp.where(outside, polynomial[::-1, None], polynomial[:, None]),
        )
        value, slope = jax.lax.scan(
            lambda sums, next_: ((sums[0] * at + next_, sums[1] * at + sums[0]), None), (0 * at, 0 * at), ordered
        )[0]
        slope = jnp.where(outside, at * (phi.size * value - at * slope), slope)
        apart = poles[:, None] - poles
        move = value / (slope - value * jnp.where(apart == 0, 0, 1 / apart).sum(1))
        return poles - jnp.where(jnp.isfinite(move), move, 0)

    radius, angles = jnp.max(jnp.abs(phi) ** (1 / lags)), 2 * jnp.pi * (lags + 0.4) / phi.size + 0.1
    return jax.lax.fori_loop(0, 100 + phi.size, step, radius * jax.lax.complex(jnp.cos(angles), jnp.sin(angles)))


@partial(jax.jit, static_argnames="lags")
def autocovariance(phi: Float[ArrayLike, " p"], variance: Float[ArrayLike, ""], lags: int) -> Float[Array, " lags+1"]:
    """The autocovariance at lags 0 to `lags`, given the innovation variance. NaN when not stationary."""
    phi = _floats(phi)
    reflection = to_reflection(phi)
    rows = predictors(reflection)

    # The last Yule-Walker equation of order m gives lag m from the lags before it.
    def step(recent: Array, lag: Array) -> tuple[Array, Array]:
        correlation = jnp.sum(rows[jnp.minimum(lag, phi.size)] * recent)
        return jnp.append(correlation, recent)[:-1], correlation

    _, correlations = jax.lax.scan(step, jnp.zeros_like(phi).at[:1].set(1), jnp.arange(1, lags + 1))
    process_variance = jnp.asarray(variance, phi.dtype) / jnp.prod(unexplained(reflection))
    return jnp.where(jnp.all(jnp.abs(reflection) < 1), process_variance, jnp.nan) * jnp.append(1, correlations)


@jax.jit
def spectrum(
    phi: Float[ArrayLike, " p"], variance: Float[ArrayLike, ""], frequencies: Float[ArrayLike, "*shape"]
) -> Float[Array, "*shape"]:
    """The power spectral density (Broersen's equation 2), at frequencies in cycles per sample.

    Its integral from -1/2 to 1/2 is the variance of the process.
    """
    polynomial = _polynomial(_floats(phi))
    dtype = polynomial.dtype
    angles = 2 * jnp.pi * jnp.asarray(frequencies, dtype)[..., None] * jnp.arange(polynomial.size, dtype=dtype)
    real, imaginary = jnp.sum(polynomial * jnp.cos(angles), -1), jnp.sum(polynomial * jnp.sin(angles), -1)
    return jnp.asarray(variance, dtype) / (real**2 + imaginary**2)


@jax.jit
def model_error(
    phi: Float[ArrayLike, " p"], true_phi: Float[ArrayLike, " q"], observations: Float[ArrayLike, ""]
) -> Float[Array, ""]:
    """Broersen's ME (equation 5): the relative excess of the prediction error, times the observations.

    An efficient estimate from a series without gaps has a mean ME equal to its order.
    """
    phi, true_phi = _floats(phi), _floats(true_phi)
    order = max(phi.size, true_phi.size)
    # The excess is a quadratic form in the difference, so nothing cancels when the models are close.
    difference = jnp.pad(phi, (0, order - phi.size)) - jnp.pad(true_phi, (0, order - true_phi.size))
    lags = jnp.arange(order)
    covariance = autocovariance(true_phi, 1.0, order)[jnp.abs(lags[:, None] - lags)]
    excess = jnp.sum(difference[:, None] * covariance * difference)
    return jnp.asarray(observations, excess.dtype) * excess


def _raise_order(forward: Array, mirror: Array, coefficient: Array) -> tuple[Array, Array]:
    delayed = jnp.concatenate([jnp.zeros_like(mirror[:1]), mirror[:-1]])
    return forward - coefficient * delayed, delayed - coefficient * forward


def _polynomial(phi: Float[Array, " p"]) -> Float[Array, " p+1"]:
    return jnp.append(1, -phi)


def _floats(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    return values.astype(jnp.result_type(values, float))
