"""The autoregressive model, and what follows from its parameters alone."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Complex, Float

from jaxar._models import theory
from jaxar._models.family import Family, as_parameter

Tree = TypeVar("Tree")


class AR(eqx.Module):
    """y[t] = intercept + phi[0]·y[t-1] + … + phi[p-1]·y[t-p] + innovation[t].

    The parameters may share leading batch axes, as those of a batch fit do. The methods then answer
    for each model. A model built from plain numbers answers in NumPy float64, one built from JAX
    arrays in their dtype.
    """

    intercept: Float[Array, "*batch"] = eqx.field(converter=as_parameter)
    phi: Float[Array, "*batch order"] = eqx.field(converter=as_parameter)
    innovations: Family

    def __check_init__(self) -> None:
        if not isinstance(self.innovations, Family):
            raise TypeError("innovations must be a Gaussian, StudentT or StudentTMixture")
        if self.phi.ndim == 0:
            raise ValueError("phi needs one value per lag: write phi=[0.5] for an AR(1)")

    @classmethod
    def from_reflection_coefficients(cls, intercept: Any, reflection: Any, innovations: Family) -> "AR":
        """The model with these partial autocorrelations, by the Levinson-Durbin recursion."""
        holder = cls(intercept, reflection, innovations)
        return cls(intercept, _each(lambda model: theory.from_reflection(model.phi), holder), innovations)

    @property
    def order(self) -> int:
        return self.phi.shape[-1]

    def reflection_coefficients(self) -> Float[Array, "*batch order"]:
        """The partial autocorrelations at lags 1 to p."""
        return _each(lambda model: theory.to_reflection(model.phi), self)

    def roots(self) -> Complex[Array, "*batch order"]:
        """The poles, which lie inside the unit circle when the model is stationary."""
        return _each(lambda model: theory.roots(model.phi), self)

    def is_stationary(self) -> Bool[Array, "*batch"]:
        return _each(lambda model: theory.is_stationary(model.phi), self)

    def mean(self) -> Float[Array, "*batch"]:
        """The level about which a stationary model moves, and NaN for any other."""

        def of(model: AR) -> Array:
            level = (model.intercept + model.innovations.mean()) / (1 - model.phi.sum())
            return jnp.where(theory.is_stationary(model.phi), level, jnp.nan)

        return _each(of, self)

    def autocovariance(self, lags: int) -> Float[Array, "*batch lags+1"]:
        """At lags 0 to `lags`: NaN unless the model is stationary, and not finite for nu <= 2."""
        return _each(lambda model: _unit_autocovariance(model, lags) * model.innovations.variance(), self)

    def autocorrelation(self, lags: int) -> Float[Array, "*batch lags+1"]:
        """At lags 0 to `lags`. It depends on phi alone, and so is defined for any nu."""

        def of(model: AR) -> Array:
            covariances = _unit_autocovariance(model, lags)
            return covariances / covariances[0]

        return _each(of, self)

    def spectrum(self, frequencies: ArrayLike, *, normalize: bool = False) -> Float[Array, "..."]:
        """The power spectral density at frequencies in cycles per step.

        Over -1/2 to 1/2 it integrates to the variance of the series, or with `normalize` to 1, which
        keeps it finite for nu <= 2.
        """

        def of(model: AR, at: Array) -> Array:
            variance = 1 / _unit_autocovariance(model, 0)[0] if normalize else model.innovations.variance()
            return theory.spectrum(model.phi, variance, at.ravel()).reshape(at.shape)

        return _each(of, self, as_parameter(frequencies))


def model_error(estimate: AR, truth: AR, observations: int) -> Float[Array, "*batch"]:
    """Broersen's ME: `observations` times the relative excess of the estimate's squared prediction error.

    `estimate` may be a batch. `truth` is one stationary model, of any order.
    """
    if truth.phi.ndim != 1:
        raise ValueError("truth must be one model, not a batch")
    return _each(lambda model, phi: theory.model_error(model.phi, phi, observations), estimate, truth.phi)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def flatten(model: AR) -> Float[Array, "*batch parameters"]:
    """The intercept, phi, and the family's parameters in the order of its fields."""
    batch = model.intercept.shape
    leaves = [leaf if leaf.ndim > len(batch) else leaf[..., None] for leaf in jax.tree.leaves(model)]
    return (jnp if isinstance(model.intercept, jax.Array) else np).concatenate(leaves, axis=-1)  # pyright: ignore[reportReturnType]


def unflatten(values: Any, like: AR) -> AR:
    """The inverse of `flatten`, for a model shaped like the single model `like`. No value is checked."""
    leaves, structure = jax.tree.flatten(like)
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])
    parts = zip(leaves, edges, edges[1:], strict=False)
    return structure.unflatten(values[..., a:b] if leaf.ndim else values[..., a][()] for leaf, a, b in parts)


def _unit_autocovariance(model: AR, lags: int) -> Array:
    return theory.autocovariance(model.phi, jnp.ones((), model.phi.dtype), lags)


def _each(function: Callable[..., Array], model: AR, *shared: Any) -> Any:
    """Apply a function of one model across the batch axes."""
    for axis in reversed(range(model.phi.ndim - 1)):
        # Parameters that the whole batch shares have no batch axes.
        axes = jax.tree.map(lambda leaf: 0 if leaf.ndim >= model.phi.ndim - 1 else None, model)
        function = jax.vmap(function, (axes, *[None] * len(shared)), axis_size=model.phi.shape[axis])
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((model, shared))):
        return function(*jax.tree.map(jnp.asarray, (model, *shared)))
    with jax.enable_x64(True):
        return np.asarray(function(*cast((model, *shared), jnp.float64)))
