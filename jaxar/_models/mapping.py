"""These forms of mapping, storing and summing are ones that XLA compiles well."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Output = TypeVar("Output")


def stored(tree: Output) -> Output:
    """Return the same arrays, worked out once. XLA would repeat cheap steps, even strided reads, for each use."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def totals(counted: Bool[Array, "..."], parts: Iterable[Float[Array, "..."]]) -> Float[Array, " parts"]:
    """Sum each part where it is counted. If XLA joined the sums to the stacking, they would not be vectorised."""
    return jnp.stack(stored([jnp.where(counted, part, 0).sum() for part in parts]))


def mapped(function: Callable[..., Output]) -> Callable[..., Output]:
    """Apply `jax.vmap` over the first axis of every argument.

    Each `vmap` traces every loop within it again, which a lone series or lane can be spared.
    """

    def call(*arguments: Any) -> Output:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], arguments)))

    return call
