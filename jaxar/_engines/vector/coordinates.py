"""The M-step of a vector model.

The *coordinates* are the intercept, phi, beta, the lower triangle of Δ in scatter = L·(I + Δ)·Lᵀ, and the tail
coordinate of nu. The curvature is that of the complete data, and is kept as the small factors that it is made of.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxar._engines.common.algebra import Maximum, Scalar, Selection, Statistics, Vector
from jaxar._engines.vector.system import Whitener
from jaxar._models import student
from jaxar._models.ar import flatten
from jaxar._models.dense import product, roots, unbatched
from jaxar._models.var import VAR, assembled, parts

_LONGEST_TAIL_STEP, _MOST_SHRINK = 0.3, 0.9


class Moments(NamedTuple):
    """Weighted sums of products over the windows."""

    lagged: Float[Array, "1+order*series 1+order*series"]
    """The sums among a constant and the lags."""
    terms: Float[Array, "lags+1 1+terms lags+1 1+terms"]
    """The sums among a constant and the covariates, at each lag."""
    prior: Scalar
    """How many rows' worth a prior adds."""


def moved(model: VAR, step: Vector) -> VAR:
    (intercept, phi, beta, change, tail), (scatter, nu) = (
        parts(step, model),
        (model.innovations.scatter, model.innovations.nu),
    )
    root = roots(scatter)[0]
    change = product("ij,jk,lk->il", root, change, root)
    return assembled(
        model,
        model.intercept + intercept,
        model.phi + phi,
        None if beta is None else model.beta + beta,
        scatter + (change + change.T) / 2,
        None if nu is None else student.from_tail(student.to_tail(nu) + tail),
    )


def _root(matrix: Array) -> Array:
    """The inverse of Cholesky's factor. A pivot that rounding would lose is kept, which only shortens a step."""
    return roots(matrix + 16 * jnp.finfo(matrix.dtype).eps * jnp.diag(jnp.diagonal(matrix)))[1]


class Metric(NamedTuple):
    """The curvature's inverse root, in blocks: phi about the lags' mean, the intercept with beta, and the family."""

    model: VAR
    mean: Float[Array, " order*series"]
    of_lags: Array
    of_terms: Array
    of_diagonal: Array
    """The inverse root for the diagonal of Δ, and last the tail."""
    of_others: Scalar
    free_lags: Bool[Array, " order*series"]
    bounds: tuple[Scalar, Scalar]
    """How far the tail coordinate may move."""

    @classmethod
    def of(cls, model: VAR, moments: Moments, count: Scalar, free: Bool[Array, " coordinates"]) -> "Metric":
        (lagged, terms, prior), nu, size = moments, model.innovations.nu, len(model.intercept)
        mean, free_lags = lagged[0, 1:] / lagged[0, 0], parts(free, model)[1][:, 0].ravel()
        centred = jnp.where(
            free_lags[:, None] & free_lags, lagged[1:, 1:] - jnp.outer(mean, lagged[0, 1:]), jnp.diag(~free_lags)
        )
        # Near a unit root the lags all but cancel a trend, and their own error is what is left of it.
        terms = terms.at[0, 1:, 0, 1:].multiply(1 + 25 / count**2)
        polynomial = Whitener.of(model).polynomial
        of_terms = product("kni,lnj,kalb->iajb", polynomial, polynomial, terms).reshape(size * terms.shape[1], -1)
        share, cross, rest, bounds = 1.0, 0.0, 1.0, (0 * count, 0 * count)
        if nu is not None:
            share, cross = (nu + size) / (nu + size + 2), nu * (nu + 1) / (nu + size) / (nu + size + 2)
            # What the scale cannot explain of the tail's information: exact in the limits of nu and of the size.
            rest = size * (size + 2) / 2 * jnp.square((nu + 1) / (nu + size))
            least = jnp.clip(
                2 * size * (len(lagged) + terms.shape[1] - 1) / jnp.maximum(count - len(lagged), 1), student.NU_MIN, 2
            )
            ends = math.log1p(1 / student.NU_MAX), student.to_tail(least)
            down, up = (
                free[-1] * jnp.clip(end - student.to_tail(nu), -_LONGEST_TAIL_STEP, _LONGEST_TAIL_STEP) for end in ends
            )
            bounds = down, up
        diagonal = jnp.pad(
            share / 2 * jnp.eye(size, dtype=count.dtype) + (share - 1) / 4, (0, 1), constant_values=cross
        )
        explained = size * cross**2 / (share / 2 + size * (share - 1) / 4)
        of_diagonal = _root(
            count * diagonal.at[-1, -1].set(explained + rest) + prior / 2 * jnp.diag(np.arange(size + 1) < size)
        )
        return cls(
            model,
            mean,
            _root(centred),
            _root(of_terms),
            of_diagonal,
            jnp.sqrt(share * count + prior),
            free_lags,
            bounds,
        )

    def _flat(self, phi: Array, terms: Array, diagonal: Array, others: Array) -> Vector:
        model, size = self.model, len(others)
        phi, terms = phi.reshape(model.order, size, size).swapaxes(1, 2), terms.reshape(size, -1)
        scatter = jnp.where(np.eye(size, dtype=bool), diagonal[:-1], others)
        beta, nu = None if model.beta is None else terms[:, 1:], None if model.innovations.nu is None else diagonal[-1]
        return flatten(assembled(model, terms[:, 0], phi, beta, scatter, nu))

    def _blocks(self, flat: Vector) -> tuple[Array, Array, Array, Array]:
        intercept, phi, beta, scatter, tail = parts(flat, self.model)
        terms = jnp.column_stack([intercept, *([] if beta is None else [beta])]).ravel()
        diagonal = jnp.append(jnp.diagonal(scatter), 0 if tail is None else tail)
        return phi.swapaxes(1, 2).reshape(-1, len(intercept)), terms, diagonal, scatter

    def whitened(self, score: Vector) -> Vector:
        """The score in standard errors of the complete data."""
        (phi, terms, diagonal, others), root = self._blocks(score), roots(self.model.innovations.scatter)[0]
        phi = self.free_lags[:, None] * (phi - jnp.outer(self.mean, score[: len(root)]))
        phi, terms, diagonal = (
            product("ab,b...->a...", *pair)
            for pair in zip(self[2:5], (product("ai,ij->aj", phi, root), terms, diagonal), strict=True)
        )
        return self._flat(phi, terms, diagonal, others / self.of_others)

    def bounded(self, whitened: Vector) -> tuple[Vector, Bool[Array, " coordinates"]]:
        """The whitened step held so that nu keeps within its bounds, and which coordinates that leaves free."""
        if self.model.innovations.nu is None:
            return whitened, jnp.ones_like(whitened, bool)
        held = jnp.clip(whitened[-1], *(bound / self.of_diagonal[-1, -1] for bound in self.bounds))
        return whitened.at[-1].set(held), jnp.ones_like(whitened, bool).at[-1].set(held == whitened[-1])

    def step(self, whitened: Vector) -> Vector:
        (*blocks, others), root = self._blocks(whitened), roots(self.model.innovations.scatter)[0]
        phi, terms, diagonal = (product("ba,b...->a...", *pair) for pair in zip(self[2:5], blocks, strict=True))
        phi, others = product("aj,ij->ai", phi, root), others / self.of_others
        # The scatter must stay positive.
        least = unbatched(jnp.linalg.eigvalsh, jnp.where(np.eye(len(root), dtype=bool), diagonal[:-1], others))[0]
        excess = jnp.maximum(-least / _MOST_SHRINK, 1)
        terms = terms.reshape(len(root), -1).at[:, 0].add(-product("ai,a->i", phi, self.mean))
        return self._flat(phi, terms, diagonal / excess, others / excess)


def peak(statistics: Statistics, free: Selection | None) -> tuple[VAR, Maximum]:
    """The model after a step of Fisher scoring from the statistics' own, which keeps nu within its bounds."""
    score, moments, model, count = statistics
    metric = Metric.of(model, moments, count, jnp.ones_like(score, bool) if free is None else free)
    whitened, inside = metric.bounded(metric.whitened(score))
    updated = moved(model, metric.step(whitened))
    if free is not None and model.innovations.nu is not None:
        known = jnp.where(free[-1], updated.innovations.nu, model.innovations.nu)
        updated = replace(updated, innovations=type(model.innovations)(updated.innovations.scatter, known))
    return updated, Maximum(inside.astype(score.dtype), jnp.linalg.norm(whitened))
