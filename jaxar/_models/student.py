"""The mathematics of one Student-t component, shared by the single t and the mixture.

`z2` is a squared innovation over sigma2. Estimators move nu along `tail = log(1 + 1/nu)`, in which the
likelihood is close to quadratic for light and for heavy tails alike.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._models.logarithms import log1p
from jaxar._models.slopes import with_slope_of

Values = Float[Array, "..."]

NU_MAX = 100.0
NU_MIN = 0.1
FIRST_NU = 4.0


def to_tail(nu: Values | float) -> Values:
    return jnp.log1p(1 / nu)


def from_tail(tail: Values) -> Values:
    return 1 / jnp.expm1(tail)


def log_density(z2: Values, sigma2: Values, nu: Values) -> Values:
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * jnp.log(math.pi * nu * sigma2)
    return constant - (nu + 1) / 2 * log1p(z2 / nu)


def cdf(z: Values, nu: Values) -> Values:
    held, half = lax.stop_gradient((z, nu / 2))
    tail = 0.5 * betainc(half, jnp.full_like(half, 0.5), 2 * half / (2 * half + held * held))
    return with_slope_of(_cdf_by_quadrature, jnp.where(held < 0, tail, 1 - tail), z, nu)


def _cdf_by_quadrature(z: Values, nu: Values) -> Values:
    """The distribution function less a constant, in a form with derivatives in nu, which `betainc` lacks.

    With z = √nu·sinh(u), the tail beyond z is an integral of cosh(u) to the power -nu, taken by the exp-sinh rule.
    """
    z, nu = jnp.broadcast_arrays(z, nu)
    side, finite, nodes = jnp.where(z < 0, -1, 1), jnp.isfinite(z), np.arange(-3.8, 2.05, 0.1)
    start = jnp.arcsinh(side * jnp.where(finite, z, 0) * lax.rsqrt(nu))
    reach = lax.stop_gradient(1 / (nu * jnp.tanh(start) + jnp.minimum(nu, jnp.sqrt(nu))))
    offsets = np.exp(math.pi / 2 * np.sinh(nodes))
    offsets, masses = (jnp.asarray(part, z.dtype) for part in (offsets, 0.05 * math.pi * np.cosh(nodes) * offsets))
    u = start[..., None] + reach[..., None] * offsets
    area = reach * (masses * jnp.exp(-nu[..., None] * (u + jnp.log1p(jnp.expm1(-2 * u) / 2)))).sum(-1)
    return jnp.where(finite, -side * area * jnp.exp(gammaln((nu + 1) / 2) - gammaln(nu / 2)) / math.sqrt(math.pi), 0)


def sample(key: PRNGKeyArray, nu: Values, shape: tuple[int, ...]) -> Values:
    """Standard t draws, as one coordinate of a bivariate t (Bailey, 1994), which needs no loop over rejections."""
    tail, turn = jax.random.uniform(key, (2, *shape), nu.dtype, minval=jnp.finfo(nu.dtype).eps / 2)
    # The squared radius is nu·(tail^(-2/nu) - 1), which would overflow long before the radius does.
    growth = -jnp.log(tail) / nu
    return jnp.exp(growth) * jnp.sqrt(-nu * jnp.expm1(-2 * growth)) * jnp.cos(math.pi * turn)


def variance(sigma2: Values, nu: Values) -> Values:
    return jnp.where(nu <= 2, jnp.inf, sigma2 / jnp.where(nu <= 2, 1, 1 - 2 / nu))


def expected_weight(z2: Values, nu: Values) -> Values:
    return (nu + 1) / (nu + z2)


@jax.jit
def _digamma_step(nu: Values) -> Values:
    """digamma((nu+1)/2) - digamma(nu/2) - 1/nu, without the cancellation that large nu brings."""
    shifted = nu + 12
    u = 1 / (shifted * shifted)
    series = u * (1 / 2 - u * (1 / 4 - u * (1 / 2 - u * 17 / 8)))
    return series + sum(2 / ((nu + k) * (nu + k + 1) * (nu + k + 2)) for k in range(0, 12, 2))


def scores(z2: Values, nu: Values) -> tuple[Values, Values]:
    """Derivatives of the log density in log(sigma2) and in the tail coordinate."""
    pull = expected_weight(z2, nu) * z2
    in_nu = 0.5 * (_digamma_step(nu) - log1p(z2 / nu) + pull / nu)
    return 0.5 * (pull - 1), -nu * (nu + 1) * in_nu


def tail_growth(z2: Values, nu: Values) -> Values:
    """About how fast log|z| grows with the tail coordinate, at a fixed quantile."""
    return 0.3 * (nu + 1) * jnp.log1p(z2 / nu)


def stein_terms(z2: Values, nu: Values, slope: Values) -> tuple[Values, Values]:
    """Terms that mirror `scores`, and have mean zero where z follows the t density times any likelihood.

    `slope` is the derivative of that likelihood's log in log|z|. Each term is (v·density)′ / density
    (Stein's identity), for a v(z) that resembles how z moves with the coordinate at a fixed quantile.
    """
    pull = expected_weight(z2, nu) * z2
    stretch = 1 - pull + slope
    return 0.5 * stretch, tail_growth(z2, nu) * stretch + 0.6 * pull


def information(nu: Values) -> tuple[Values, Values, Values]:
    """Fisher information of one innovation: in log(sigma2), across the two, and in the tail coordinate.

    The part of the last that the scale cannot explain is a rational approximation, good to 2%. It only
    sets the length of a step, never where the steps end.
    """
    scale, cross = nu / (2 * (nu + 3)), nu / (nu + 3)
    return scale, cross, 2 * cross + 1.5 * (nu + 0.483) / (nu + 0.724)


def log_weight_prior(log_weight: Values, nu: Values) -> Values:
    """The log density of log(weight), where the weight is Gamma(nu/2, rate nu/2)."""
    half = nu / 2
    return half * (jnp.log(half) + log_weight - jnp.exp(log_weight)) - gammaln(half)


def follow_nu(weight: Values, nu: Values) -> tuple[Values, Values]:
    """The weight and its log prior density, with the weight moving along with nu under differentiation.

    Holding the standardised log weight still, and not the weight itself, leaves every derivative
    unbiased, and takes most of the Monte Carlo noise out of those in nu.
    """
    centre, spread = -1 / nu, jnp.sqrt(2 / nu + 4 / nu**2)
    standardised = lax.stop_gradient((jnp.log(weight) - centre) / spread)
    log_weight = centre + spread * standardised
    return jnp.exp(log_weight), log_weight_prior(log_weight, nu) + jnp.log(spread)
