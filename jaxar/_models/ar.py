"""The autoregressive model, and what follows from its parameters alone."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Complex, Float

from jaxar._models import theory
from jaxar._models.checks import count
from jaxar._models.family import Family, as_parameter
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.layers import Layers, Volatility

Tree = TypeVar("Tree")


MAX_LAG = 20_000


def checked_lags(lags: Any) -> tuple[int, ...]:
    if isinstance(lags, str) or not isinstance(lags, Iterable):
        raise TypeError(f"lags must be a list such as [1, 2, 24], not {lags!r}; for lags 1 to p, give the order")
    lags = tuple(count("each of lags", lag, 1, MAX_LAG) for lag in lags)
    if len(set(lags)) < len(lags):
        raise ValueError(f"lags must all differ, and are {list(lags)}")
    return lags


def is_subset(lags: tuple[int, ...]) -> bool:
    """Whether increasing lags skip any."""
    return bool(lags) and lags[-1] > len(lags)


class AR(eqx.Module):
    """y[t] = beta·x[t] + u[t], where u[t] = intercept + Σ phi[k]·u[t - lags[k]] + innovation[t].

    By default the lags are 1 to p, and `beta` is None: there are no covariates x. A `volatility` makes the scale of
    the innovations change, and `noise` is the law of an error of measurement that is added to each y[t].

    The parameters may share leading batch axes, as those of a batch fit do. The methods then answer
    for each model, and describe u. A model built from plain numbers answers in NumPy float64, one built from JAX
    arrays in their dtype.
    """

    intercept: Float[Array, "*batch"]
    phi: Float[Array, "*batch order"]
    innovations: Family
    beta: Float[Array, "*batch terms"] | None
    _subset: tuple[int, ...] | None = eqx.field(static=True, repr=False)
    """The lags if they skip any, and None for lags 1 to p, so that a phi of another length can replace this one."""
    volatility: Volatility | None = None
    noise: Gaussian | StudentT | None = None

    def __init__(
        self,
        intercept: Any,
        phi: Any,
        innovations: Family,
        *,
        beta: Any = None,
        lags: Iterable[int] | None = None,
        volatility: Volatility | None = None,
        noise: Gaussian | StudentT | None = None,
        _subset: tuple[int, ...] | None = None,
    ) -> None:
        self.volatility, self.noise = volatility, noise
        self.intercept, self.phi, self.innovations = as_parameter(intercept), as_parameter(phi), innovations
        self.beta = None if beta is None else as_parameter(beta)
        if lags is not None:
            lags = checked_lags(lags)
            if list(lags) != sorted(lags) or self.phi.shape[-1:] != (len(lags),):
                raise ValueError(f"lags must increase and have one value of phi each, and are {list(lags)}")
            _subset = lags if is_subset(lags) else None
        self._subset = _subset

    def __check_init__(self) -> None:
        if not isinstance(self.innovations, Family):
            raise TypeError("innovations must be a Gaussian, StudentT or StudentTMixture")
        if self.phi.ndim == 0:
            raise ValueError("phi needs one value per lag: write phi=[0.5] for an AR(1)")
        if self.beta is not None and self.beta.ndim == 0:
            raise ValueError("beta needs one value per covariate: write beta=[0.5] for one")
        if not (isinstance(self.volatility, Volatility | None) and isinstance(self.noise, Gaussian | StudentT | None)):
            raise TypeError("volatility must be a jaxar.Volatility, and noise a jaxar.Gaussian or a jaxar.StudentT")
        if is_layered(self) and not isinstance(self.innovations, Gaussian | StudentT):
            raise ValueError(
                f"volatility and noise take the families 't' and 'gaussian', not {self.innovations.name!r}"
            )

    def __repr__(self) -> str:
        shown = {"intercept": self.intercept, "phi": self.phi, "innovations": self.innovations}
        optional = {"beta": self.beta, "lags": self._subset, "volatility": self.volatility, "noise": self.noise}
        shown |= {name: value for name, value in optional.items() if value is not None}
        return f"AR({', '.join(f'{name}={eqx.tree_pformat(value)}' for name, value in shown.items())})"

    @classmethod
    def from_reflection_coefficients(cls, intercept: Any, reflection: Any, innovations: Family) -> "AR":
        """The model with these partial autocorrelations, by the Levinson-Durbin recursion."""
        holder = cls(intercept, reflection, innovations)
        return cls(intercept, _each(lambda model: theory.from_reflection(model.phi), holder), innovations)

    @property
    def order(self) -> int:
        """The number of lags."""
        return self.phi.shape[-1]

    @property
    def lags(self) -> tuple[int, ...]:
        """The lag of each of phi."""
        return self._subset or tuple(range(1, self.order + 1))

    def reflection_coefficients(self) -> Float[Array, "*batch order"]:
        """The partial autocorrelations from lag 1 to the longest."""
        return _each(lambda model: theory.to_reflection(every_lag(model)), self)

    def roots(self) -> Complex[Array, "*batch order"]:
        """The poles, which lie inside the unit circle when the model is stationary."""
        return _each(lambda model: theory.roots(every_lag(model)), self)

    def is_stationary(self) -> Bool[Array, "*batch"]:
        return _each(lambda model: theory.is_stationary(every_lag(model)), self)

    def mean(self) -> Float[Array, "*batch"]:
        """The level about which a stationary model moves, and NaN for any other."""

        def of(model: AR) -> Array:
            level = (model.intercept + model.innovations.mean()) / (1 - model.phi.sum())
            return jnp.where(theory.is_stationary(every_lag(model)), level, jnp.nan)

        return _each(of, self)

    def autocovariance(self, lags: int) -> Float[Array, "*batch lags+1"]:
        """The autocovariance at lags 0 to `lags`: NaN unless the model is stationary, and not finite for nu <= 2."""

        def of(model: AR) -> Array:
            return (_unit_autocovariance(model, lags) * _driving_variance(model)).at[0].add(_noise_variance(model))

        return _each(of, self)

    def autocorrelation(self, lags: int) -> Float[Array, "*batch lags+1"]:
        """The autocorrelation at lags 0 to `lags`. Without noise it depends on phi alone, and is defined for any nu."""

        def of(model: AR) -> Array:
            covariances = _unit_autocovariance(model, lags).at[0].add(_noise_ratio(model))
            return covariances / covariances[0]

        return _each(of, self)

    def spectrum(self, frequencies: ArrayLike, *, normalize: bool = False) -> Float[Array, "..."]:
        """The power spectral density at frequencies in cycles per step.

        Over -1/2 to 1/2 it integrates to the variance of the series, or with `normalize` to 1, which
        keeps it finite for nu <= 2.
        """

        def of(model: AR, at: Array) -> Array:
            variance, floor = _driving_variance(model), _noise_variance(model)
            if normalize:
                variance = 1 / (_unit_autocovariance(model, 0)[0] + _noise_ratio(model))
                floor = 0 if model.noise is None else variance * _noise_ratio(model)
            return theory.spectrum(every_lag(model), variance, at.ravel()).reshape(at.shape) + floor

        return _each(of, self, as_parameter(frequencies))


def model_error(estimate: AR, truth: AR, observations: int) -> Float[Array, "*batch"]:
    """Broersen's ME: `observations` times the relative excess of the estimate's squared prediction error.

    `estimate` may be a batch. `truth` is one stationary model, of any order.
    """
    if truth.phi.ndim != 1:
        raise ValueError("truth must be one model, not a batch")
    return _each(lambda model, phi: theory.model_error(every_lag(model), phi, observations), estimate, every_lag(truth))


def longest(model: AR) -> int:
    return max(model.lags, default=0)


def linear(model: AR) -> int:
    """How many coefficients the intercept, phi and beta hold."""
    return 1 + model.order + (0 if model.beta is None else model.beta.shape[-1])


def is_plain(model: AR) -> bool:
    return model.beta is None and not is_subset(model.lags) and not is_layered(model)


def is_layered(model: Any) -> bool:
    """Whether the model has a volatility or noise."""
    return isinstance(model, AR) and (model.volatility is not None or model.noise is not None)


def layers_of(model: AR) -> Layers:
    return Layers(model.innovations, model.volatility, model.noise)


def is_sampled(model: AR) -> bool:
    return layers_of(model).sampled


def every_lag(model: AR) -> Any:
    """phi with a zero for each lag that is skipped."""
    if not is_subset(model.lags):
        return model.phi
    source = np.zeros(longest(model), int)
    source[np.array(model.lags) - 1] = np.arange(1, model.order + 1)
    library = jnp if isinstance(model.phi, jax.Array) else np
    return library.pad(model.phi, [(0, 0)] * (model.phi.ndim - 1) + [(1, 0)])[..., source]


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


@functools.singledispatch
def flatten(model: Any) -> Float[Array, "*batch parameters"]:
    """The intercept, phi, beta, and the parameters of the innovations, volatility and noise, in their order."""
    batch = model.intercept.shape
    leaves = [leaf if leaf.ndim > len(batch) else leaf[..., None] for leaf in jax.tree.leaves(_in_order(model))]
    return (jnp if isinstance(model.intercept, jax.Array) else np).concatenate(leaves, axis=-1)  # pyright: ignore[reportReturnType]


def unflatten(values: Any, like: AR) -> AR:
    """The model whose `flatten` is `values`, shaped like the single model `like`. No value is checked."""
    leaves, structure = jax.tree.flatten(_in_order(like))
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])
    parts = zip(leaves, edges, edges[1:], strict=False)
    ordered = structure.unflatten(values[..., a:b] if leaf.ndim else values[..., a][()] for leaf, a, b in parts)
    return jax.tree.structure(like).unflatten(jax.tree.leaves((*ordered[:2], ordered[3], ordered[2], *ordered[4:])))


def _in_order(model: AR) -> tuple:
    return model.intercept, model.phi, model.beta, *layers_of(model)


def _driving_variance(model: AR) -> Array:
    """The variance of an innovation, over all volatilities."""
    return model.innovations.variance() * (1 if model.volatility is None else jnp.exp(model.volatility.variance() / 2))


def _noise_variance(model: AR) -> Array | float:
    return 0 if model.noise is None else model.noise.variance()


def _noise_ratio(model: AR) -> Array | float:
    return 0 if model.noise is None else _noise_variance(model) / _driving_variance(model)


def _unit_autocovariance(model: AR, lags: int) -> Array:
    return theory.autocovariance(every_lag(model), jnp.ones((), model.phi.dtype), lags)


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
