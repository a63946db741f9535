"""Derivatives for values whose own arithmetic has none, or a wrong one: loops, rejections and roots of zero."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Output = TypeVar("Output")
Loop = Callable[[Callable, Callable, Any, int], Any]
"""A loop that takes the arguments of `lax.while_loop`, and then the most steps that its condition allows."""


def with_slope_of(surrogate: Callable[..., Any], value: Output, *arguments: Any) -> Output:
    """Return `value`, with the derivatives of `surrogate(*arguments)`, which must have the same shape.

    The surrogate is traced only under differentiation, and must close over no traced value. The value must depend on
    all that the surrogate does, since `vmap` decides what is batched before it sees the surrogate.
    """
    return _attached(surrogate, value, arguments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(surrogate: Callable[..., Any], value: Output, arguments: tuple) -> Output:
    return value


@_attached.defjvp
def _attached_jvp(surrogate: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    found, slope = jax.jvp(surrogate, primals[1], tangents[1])

    # Within a scan, JAX forgets this rule after using it once. So higher derivatives come from adding a zero.
    def joined(value: Array, found: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        return lax.stop_gradient(value) + jnp.where(jnp.isfinite(found), found - lax.stop_gradient(found), 0)

    return jax.tree.map(joined, primals[0], found), slope


def only_slope(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return zeros with the derivatives of `values`. Unless they are differentiated, `values` are never worked out."""
    # The empty sum makes `vmap` take the zeros as batched.
    return with_slope_of(lambda same: same, jnp.zeros_like(values) + values.ravel()[:0].sum(), values)


def held_unless(moving: Bool[Array, ""], values: Output) -> Output:
    """Return `values`, without derivatives unless `moving`. So a NaN in a branch that is not taken reaches no slope."""
    return jax.tree.map(lambda leaf: jnp.where(moving, leaf, lax.stop_gradient(leaf)), values)


@jax.custom_jvp
def root(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with a slope of 0 at a variance of 0, where the value is known and stays so."""
    return jnp.sqrt(variance)


root.defjvps(lambda change, scale, _: change * jnp.where(scale > 0, 0.5 / jnp.where(scale > 0, scale, 1), 0))


def reversible(function: Callable[..., Output]) -> Callable[..., Output]:
    """Give reverse derivatives to a function that loops until it is done. Its keyword arguments must be static.

    The result passes the function a `Loop` as its first argument. That is a `lax.while_loop`, but under
    differentiation a scan of the most steps, which discards those that are not wanted and stores only the states.
    """

    def call(*arguments: Any, **settings: Any) -> Output:
        looped = jax.custom_jvp(lambda *arguments: function(_while, *arguments, **settings))
        looped.defjvp(partial(jax.jvp, partial(function, _scanned, **settings)))
        return looped(*arguments)

    return call


def _while(going: Callable[[Output], Array], step: Callable[[Output], Output], start: Output, most: int) -> Output:
    return lax.while_loop(going, step, start)


def _scanned(going: Callable[[Output], Array], step: Callable[[Output], Output], start: Output, most: int) -> Output:
    @partial(jax.checkpoint, prevent_cse=False)
    def turn(state: Output, _: None) -> tuple[Output, None]:
        # Not `lax.cond`: under `vmap` it stops the gradient of its operands, and JAX cannot transpose that on tangents.
        onwards = going(state)
        return jax.tree.map(partial(jnp.where, onwards), step(held_unless(onwards, state)), state), None

    return lax.scan(turn, start, length=most)[0]
