"""The log-likelihood of the observed values."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.common import bridge
from jaxar._engines.common.layout import Layout, WideLayout
from jaxar._engines.common.observations import Bounds, Observations
from jaxar._engines.common.units import Units
from jaxar._engines.packed import information
from jaxar._engines.packed.gaps import Gaps, find_gaps, room_for
from jaxar._engines.packed.information import complete_likelihood
from jaxar._engines.packed.particles import filter_rows, unskipped
from jaxar._engines.stationary import stationary as exact
from jaxar._engines.stationary.schedule import ANY_SERIES, Plan, Shape
from jaxar._engines.wide import expectation as wide
from jaxar._engines.wide.windows import find_windows
from jaxar._models.ar import AR, cast, is_subset, longest
from jaxar._models.noise import Noise
from jaxar._models.terms import Seasons, check_beta

Scalar = Float[Array, ""]
PerGroup = Float[Array, "lanes rows"]

TOLERANCE = 0.03
_FILTERS = 8
_MOST_ROUNDS = 64
# Rows times rounds, at order 1: a long series stops early, and reports the error that it has reached.
_WORK = 50_000


class _Tally(NamedTuple):
    """Sums over independent filters, for each group: of its likelihood, its log, and their squares."""

    filters: Scalar
    log_sum: PerGroup
    log_sum_of_squares: PerGroup
    mean_log: PerGroup
    spread_log: PerGroup

    def add(self, logs: Float[Array, "filters lanes rows"]) -> "_Tally":
        count, shift = self.filters + len(logs), logs.mean(0) - self.mean_log
        return _Tally(
            count,
            jnp.logaddexp(self.log_sum, jax.nn.logsumexp(logs, axis=0)),
            jnp.logaddexp(self.log_sum_of_squares, jax.nn.logsumexp(2 * logs, axis=0)),
            self.mean_log + shift * len(logs) / count,
            self.spread_log + len(logs) * (logs.var(0) + jnp.square(shift) * self.filters / count),
        )

    def estimate(self) -> tuple[Scalar, Scalar]:
        relative = (self.filters * jnp.exp(self.log_sum_of_squares - 2 * self.log_sum) - 1) / (self.filters - 1)
        # The log of an unbiased estimate is low by half its relative variance. That variance cannot
        # pass 1 however far the filters disagree, so the spread of their logs backs it up.
        value = self.log_sum - jnp.log(self.filters) + relative / 2
        variance = jnp.maximum(relative, self.spread_log / (self.filters * (self.filters - 1)))
        return value.sum(), jnp.sqrt(variance.sum())


def _sampled(noise: Noise, model: AR, gaps: Gaps, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    rows = gaps.rows
    by_group = jax.vmap(partial(jax.ops.segment_sum, num_segments=rows.group.shape[1]))
    rounds = jnp.minimum(_WORK / (rows.scored.sum() * max(model.order, 1) + 1), _MOST_ROUNDS)

    def one(index: Array) -> PerGroup:
        terms = filter_rows(noise.fold(index), model, rows, 128 if model.order <= 1 else 256).log_density
        return by_group(jnp.where(rows.scored, terms, 0), rows.group)

    def more(tally: _Tally) -> _Tally:
        return tally.add(jax.vmap(one)(tally.filters.astype(jnp.int32) + jnp.arange(_FILTERS)))

    def wanted(tally: _Tally) -> Array:
        # A few filters can agree by luck, so their error is taken with a margin.
        unsure = tally.estimate()[1] * (1 + 4 / tally.filters) > tolerance
        return (tally.filters == 0) | (unsure & (tally.filters < rounds * _FILTERS))

    zeros = jnp.zeros_like(rows.prior)
    value, error = lax.while_loop(
        wanted, more, _Tally(zeros.sum(), zeros - jnp.inf, zeros - jnp.inf, zeros, zeros)
    ).estimate()
    sampled = rows.scored.any()
    return complete_likelihood(model, gaps) + jnp.where(sampled, value, 0), jnp.where(sampled, error, 0)


def _split(layout: Layout | WideLayout, model: AR, z: Observations, presample: ArrayLike) -> tuple[Any, Any]:
    """The gaps, and the module that differentiates over them."""
    if isinstance(layout, WideLayout):
        return find_windows(z, model.lags, layout, presample=presample), wide
    return find_gaps(z.values, model.order, layout, presample=presample), information


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _monte_carlo(
    layout: Layout | WideLayout, key: PRNGKeyArray, model: AR, z: Observations, presample: ArrayLike, tolerance: Scalar
) -> tuple[Scalar, Scalar]:
    if isinstance(layout, WideLayout) and layout.hidden is not None:
        model = unskipped(model)
        gaps = find_gaps(z.values, model.order, layout.hidden, presample=presample, room=z.room)
        value, error = _sampled(Noise.of(key), model, gaps, tolerance)
        return jnp.where(gaps.fits, value, jnp.nan), error
    estimate = bridge.log_likelihood if isinstance(layout, WideLayout) else _sampled
    return estimate(Noise.of(key), model, _split(layout, model, z, presample)[0], tolerance)


@_monte_carlo.defjvp
def _monte_carlo_jvp(layout: Layout | WideLayout, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    key, model, z, presample, _ = primals
    gaps, module = _split(layout, model, z, presample)
    draws = module.snapshots(Noise.of(key).fold(_MOST_ROUNDS * _FILTERS), model, gaps)

    def local(model: AR, z: Observations) -> Scalar:
        return module.local_likelihood(model, _split(layout, model, z, presample)[0], draws)

    slope = jax.jvp(local, (model, z), tangents[1:3])[1]
    return _monte_carlo(layout, *primals), (slope, jnp.zeros_like(slope))


def likelihood(
    shape: Shape, key: PRNGKeyArray, model: AR, seen: Observations, presample: ArrayLike, tolerance: ArrayLike
) -> tuple[Scalar, Scalar]:
    """The log-likelihood and its Monte Carlo error. With a layout, it is given the first `presample` positions."""
    rest, layout, censored = seen.less(model.beta), shape, seen.room is not None
    y = rest.values
    if isinstance(layout, Plan):
        return exact.likelihood(model, seen, layout), jnp.zeros((), y.dtype)
    units = Units.of(y)
    model, z = units.model(replace(model, beta=None)), units.seen(rest)
    layout = layout.near if isinstance(layout, WideLayout) and not (is_subset(model.lags) or censored) else layout
    gaps, module = _split(layout, model, z, presample)
    if model.innovations.has_latents or censored:
        value, error = _monte_carlo(layout, key, model, z, presample, jnp.asarray(tolerance, y.dtype))
    else:
        value, error = (
            module.local_likelihood(model, gaps, module.snapshots(Noise.of(key), model, gaps)),
            jnp.zeros((), y.dtype),
        )
    # A covariate that is missing beside a value must not pass for a gap.
    sound = gaps.fits & (jnp.isnan(y) == jnp.isnan(seen.values)).all()
    densities = gaps.scored & ~gaps.censored if censored else gaps.scored
    return jnp.where(sound, value - densities.sum() * jnp.log(units.scale), jnp.nan), error


_likelihood = jax.jit(likelihood, static_argnums=0)


@overload
def log_likelihood(
    model: AR,
    y: ArrayLike | Bounds,
    *,
    key: PRNGKeyArray | None = ...,
    stationary: bool = ...,
    tolerance: float = ...,
    layout: Layout | WideLayout | None = ...,
    exog: ArrayLike | None = ...,
    trend: int | None = ...,
    seasons: Seasons = ...,
    return_error: Literal[False] = ...,
) -> Scalar: ...
@overload
def log_likelihood(
    model: AR,
    y: ArrayLike | Bounds,
    *,
    key: PRNGKeyArray | None = ...,
    stationary: bool = ...,
    tolerance: float = ...,
    layout: Layout | WideLayout | None = ...,
    exog: ArrayLike | None = ...,
    trend: int | None = ...,
    seasons: Seasons = ...,
    return_error: Literal[True],
) -> tuple[Scalar, Scalar]: ...
def log_likelihood(
    model: AR,
    y: ArrayLike | Bounds,
    *,
    key: PRNGKeyArray | None = None,
    stationary: bool = False,
    tolerance: float = TOLERANCE,
    layout: Layout | WideLayout | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
    return_error: bool = False,
) -> Scalar | tuple[Scalar, Scalar]:
    """The log-likelihood of the observed values of one series, given its positions up to the longest lag.

    It is exact without gaps, and for Gaussian innovations, unless `y` is `Censored`. Otherwise it is a Monte Carlo
    estimate that aims at a standard error of `tolerance`; `return_error` also returns the one that it reached. It can
    be differentiated twice, in the model and in `y`. With `stationary`, for a Gaussian model, the first values are
    scored too, as `method="exact"` scores them.
    """
    if model.phi.ndim != 1:
        raise ValueError("log_likelihood takes one model; use jax.vmap for a batch")
    if stationary and (model.innovations.has_latents or isinstance(y, Bounds)):
        raise ValueError("the stationary likelihood is known for Gaussian innovations only, and without censoring")
    seen, key = Observations.of(y, exog, trend, seasons), jax.random.key(0) if key is None else key
    check_beta(model.beta, seen.exog)
    shape = ANY_SERIES if stationary else room_for(y, model.lags, not is_subset(model.lags), layout)
    seen = seen.packed() if stationary else seen
    value, error = _likelihood(shape, key, cast(model, seen.values.dtype), seen, longest(model), tolerance)
    return (value, error) if return_error else value
