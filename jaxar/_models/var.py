"""The vector autoregression (Zhou, Liu, Kumar and Palomar, 2020), in which the series share one weight at each time."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._models.ar import checked_lags, flatten
from jaxar._models.dense import product, roots
from jaxar._models.family import as_parameter, check_positive
from jaxar._models.spec import Spec

Rows = Float[Array, "time series"]

MAX_SERIES = 200
_BURN_IN = 500


class Multivariate(eqx.Module):
    """Innovations that are N(0, scatter / weight). The weight is Gamma(nu/2, rate nu/2), or 1 if `nu` is None."""

    scatter: Float[Array, "*batch series series"]
    nu: Any

    def __init__(self, scatter: Any, nu: Any = None) -> None:
        self.scatter, self.nu = as_parameter(scatter), None if nu is None else as_parameter(nu)
        check_positive(nu=self.nu)
        matrix = self.scatter
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"scatter must be a square matrix, and has shape {matrix.shape}")
        if isinstance(matrix, np.ndarray) and not (
            np.allclose(matrix, matrix.mT) and (np.linalg.eigvalsh(matrix) > 0).all()
        ):
            raise ValueError("scatter must be symmetric and positive definite")

    def log_kernel(self, squares: Array) -> Array:
        """The log density of an innovation with this squared Mahalanobis length, but for the scatter's determinant."""
        size, nu = self.scatter.shape[-1], self.nu
        if nu is None:
            return -(size * math.log(2 * math.pi) + squares) / 2
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * jnp.log(math.pi * nu)
        return constant - (nu + size) / 2 * jnp.log1p(squares / nu)


class VAR(eqx.Module):
    """y[t] = beta·x[t] + u[t], where u[t] = intercept + Σ phi[k]·u[t - lags[k]] + innovation[t], all vectors.

    `phi[k, i, j]` is the effect on series i of series j at the k-th lag. The parameters may share leading batch axes.
    """

    intercept: Float[Array, "*batch series"]
    phi: Float[Array, "*batch order series series"]
    innovations: Multivariate
    beta: Float[Array, "*batch series terms"] | None
    lags: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        intercept: Any,
        phi: Any,
        innovations: Multivariate,
        *,
        beta: Any = None,
        lags: Iterable[int] | None = None,
    ) -> None:
        self.intercept, self.phi, self.innovations = as_parameter(intercept), as_parameter(phi), innovations
        self.beta = None if beta is None else as_parameter(beta)
        if not isinstance(innovations, Multivariate):
            raise TypeError("innovations must be a jaxar.Multivariate")
        square = innovations.scatter.shape[-2:]
        if self.phi.ndim < 3 or self.phi.shape[-2:] != square or self.intercept.shape[-1:] != square[1:]:
            raise ValueError(
                f"for this scatter, phi needs a {square} matrix for each lag, and intercept {square[0]} values"
            )
        if self.beta is not None and self.beta.shape[-2:-1] != square[1:]:
            raise ValueError(f"beta needs a row for each of the {square[0]} series")
        self.lags = tuple(range(1, self.phi.shape[-3] + 1)) if lags is None else checked_lags(lags)
        if list(self.lags) != sorted(self.lags) or len(self.lags) != self.phi.shape[-3]:
            raise ValueError(f"lags must increase and have one matrix of phi each, and are {list(self.lags)}")

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.lags)

    def roots(self) -> np.ndarray:
        """The poles, which lie inside the unit circle when the model is stationary. They are found on the host."""
        phi, size, span = np.asarray(self.phi), self.phi.shape[-1], max(self.lags, default=1)
        companion = np.zeros((*phi.shape[:-3], 1, 1)) + np.eye(size * span, k=-size)
        for place, lag in enumerate(self.lags):
            companion[..., :size, (lag - 1) * size : lag * size] = phi[..., place, :, :]
        failed = np.expand_dims(np.isnan(companion).any((-2, -1)), -1)
        return np.where(failed, np.nan, np.linalg.eigvals(np.nan_to_num(companion)))


@flatten.register
def _(model: VAR) -> Any:
    """The intercept, phi, beta, the lower triangle of the scatter, and nu."""
    batch, (scatter, nu) = model.intercept.shape[:-1], (model.innovations.scatter, model.innovations.nu)
    leaves = jax.tree.leaves(
        (model.intercept, model.phi, model.beta, scatter[..., *np.tril_indices(scatter.shape[-1])], nu)
    )
    library = jnp if isinstance(model.intercept, jax.Array) else np
    return library.concatenate([leaf.reshape(*batch, math.prod(leaf.shape[len(batch) :])) for leaf in leaves], -1)


def parts(values: Any, like: VAR) -> tuple[Any, Any, Any, Any, Any]:
    """A flat vector as the intercept, phi, beta, a symmetric matrix and nu, shaped like the single model `like`."""
    size, batch = like.intercept.shape[-1], values.shape[:-1]
    shapes = (size,), like.phi.shape, (size, 0 if like.beta is None else like.beta.shape[-1])
    edges = np.cumsum([0, *map(math.prod, shapes)])
    intercept, phi, beta = (
        values[..., a:b].reshape(*batch, *shape) for shape, a, b in zip(shapes, edges, edges[1:], strict=False)
    )
    row, column = np.sort(np.indices((size, size)), 0)[::-1]
    nu = None if like.innovations.nu is None else values[..., -1][()]
    return (
        intercept,
        phi,
        None if like.beta is None else beta,
        values[..., edges[-1] + row * (row + 1) // 2 + column],
        nu,
    )


def assembled(like: VAR, intercept: Any, phi: Any, beta: Any, scatter: Any, nu: Any) -> VAR:
    """A model with the lags of `like` and these parameters, none of which is checked."""
    return jax.tree.structure(like).unflatten(jax.tree.leaves((intercept, phi, scatter, nu, beta)))


def as_system(y: Any) -> Float[Array, "series time"]:
    values = jnp.asarray(y)
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"expected one system of shape (N, T), not shape {values.shape}; use jax.vmap for a batch")
    return values.astype(
        jnp.promote_types(values.dtype, jnp.float32) if jnp.issubdtype(values.dtype, jnp.floating) else float
    )


def simulate_rows(key: PRNGKeyArray, model: VAR, length: int, initial: Any) -> Rows:
    """Simulate the series less their regression, after a burn-in from zeros unless they follow on from `initial`."""
    (for_values, for_weights), (scatter, nu) = jax.random.split(key), (model.innovations.scatter, model.innovations.nu)
    size, span = len(scatter), max(model.lags, default=0)
    total = length + (_BURN_IN + 10 * span) * (initial is None)
    if initial is not None and jnp.shape(initial) != (size, span):
        raise ValueError(
            f"initial needs the values before the series, of shape {(size, span)}, not {jnp.shape(initial)}"
        )
    noise = product("ij,tj->ti", roots(scatter)[0], jax.random.normal(for_values, (total, size), scatter.dtype))
    if nu is not None:
        noise *= lax.rsqrt(jax.random.gamma(for_weights, nu / 2, (total, 1), scatter.dtype) * 2 / nu)

    def advance(past: Array, drive: Array) -> tuple[Array, Array]:
        row = drive + product("kij,kj->i", model.phi, past[np.array(model.lags, int) - 1])
        return jnp.vstack([row, past])[:-1], row

    past = jnp.zeros((span, size), scatter.dtype) if initial is None else jnp.asarray(initial, scatter.dtype).T[::-1]
    return lax.scan(advance, past, model.intercept + noise)[1][total - length :]


class VectorSpec(eqx.Module):
    """The checked options that define a vector model."""

    series: int = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)
    family: str = eqx.field(static=True)
    terms: int = eqx.field(static=True)
    shrinkage: Any
    """How many rows' worth the prior is."""
    nu: Any
    """The degrees of freedom if they are known, or else None."""
    free_lags: Any
    """How many of phi are not held at 0."""
    init: None = None
    censored: ClassVar[bool] = False

    @classmethod
    def of(
        cls,
        series: int,
        order: int = 1,
        family: str = "t",
        fixed: Mapping[str, Any] | None = None,
        shrinkage: Any = 0.0,
        lags: Iterable[int] | None = None,
    ) -> "VectorSpec":
        if family not in ("t", "gaussian"):
            raise ValueError(f"a vector model's family must be 't' or 'gaussian', not {family!r}")
        if series > MAX_SERIES:
            raise ValueError(
                f"the limit is {MAX_SERIES} series in a system, and this has {series:,}; an array is (..., N, T)"
            )
        if isinstance(fixed, Mapping) and fixed.keys() - {"nu"}:
            raise ValueError("a vector model can fix nu alone")
        if isinstance(shrinkage, bool | str) or (
            not isinstance(shrinkage, jax.Array) and not 0 <= shrinkage < math.inf
        ):
            raise ValueError(f"shrinkage is a number of rows, from 0 up, and not {shrinkage!r}")
        alone = Spec.of(order, family, fixed=fixed, lags=lags)
        return cls(series, alone.lags, family, 0, as_parameter(shrinkage), alone.known.get("nu"), alone.free_lags)

    def with_terms(self, terms: int) -> "VectorSpec":
        return replace(self, terms=terms)

    @property
    def order(self) -> int:
        return len(self.lags)

    @property
    def sampled(self) -> bool:
        """Whether the missing values' law is other than Gaussian, so that it takes draws."""
        return self.family == "t"

    def blank(self) -> VAR:
        size, beta = self.series, np.zeros((self.series, self.terms)) if self.terms else None
        innovations = Multivariate(np.eye(size), 4.0 if self.family == "t" else None)
        return VAR(np.zeros(size), np.zeros((self.order, size, size)), innovations, beta=beta, lags=self.lags)

    def model(self, values: Any) -> VAR:
        """The model whose parameters are these flat values, in the order of `flatten`."""
        return assembled(like := self.blank(), *parts(values, like))

    def labelled(self, series: list[Any], terms: Iterable[Any], lags: Iterable[Any]) -> tuple[str, ...]:
        """The parameters' names with these labels for the series, terms and lags, in the order of `flatten`."""
        terms = list(terms)
        return (
            *(f"intercept[{name}]" for name in series),
            *(f"phi[{lag}, {row}, {column}]" for lag in lags for row in series for column in series),
            *(f"beta[{row}, {term}]" for row in series for term in terms),
            *(f"scatter[{row}, {column}]" for place, row in enumerate(series) for column in series[: place + 1]),
            *["nu"] * (self.family == "t"),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.labelled(list(range(self.series)), range(self.terms), range(self.order))

    @property
    def size(self) -> int:
        return flatten(self.blank()).size

    def parameters(self) -> Any:
        """How many parameters are estimated, for each system of a batch."""
        return self.size - (self.nu is not None) - (self.order - self.free_lags) * self.series**2
