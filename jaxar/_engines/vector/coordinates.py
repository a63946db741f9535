"""The sufficient statistics and the M-step of a vector model.

The *coordinates* are the intercept, phi, beta, the lower triangle of Δ in scatter = L·(I + Δ)·Lᵀ, and the tail
coordinate of nu. The curvature is that of the complete data, and is kept as the small factors that it is made of.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxar._engines.common.algebra import Maximum, Scalar, Selection, Statistics, Vector
from jaxar._engines.vector.kernel import Weighted
from jaxar._engines.vector.system import PerCell, System, Whitener, shifted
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
    intercept, phi, beta, change, tail = parts(step, model)
    scatter, nu = model.innovations.scatter, model.innovations.nu
    root = roots(scatter)[0]
    change = product("ij,jk,lk->il", root, change, root)
    beta = None if beta is None else model.beta + beta
    nu = None if nu is None else student.from_tail(student.to_tail(nu) + tail)
    return assembled(model, model.intercept + intercept, model.phi + phi, beta, scatter + (change + change.T) / 2, nu)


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
    def of(cls, model: VAR, moments: Moments, count: Scalar, free: Selection) -> "Metric":
        (lagged, terms, prior), nu, size = moments, model.innovations.nu, len(model.intercept)
        mean, free_lags = lagged[0, 1:] / lagged[0, 0], parts(free, model)[1][:, 0].ravel()
        centred = lagged[1:, 1:] - jnp.outer(mean, lagged[0, 1:])
        of_lags = _root(jnp.where(free_lags[:, None] & free_lags, centred, jnp.diag(~free_lags)))
        # Near a unit root the lags all but cancel a trend, and their own error is what is left of it.
        terms = terms.at[0, 1:, 0, 1:].multiply(1 + 25 / count**2)
        polynomial = Whitener.of(model).polynomial
        of_terms = product("kni,lnj,kalb->iajb", polynomial, polynomial, terms).reshape(size * terms.shape[1], -1)
        share, cross, rest, bounds = 1.0, 0.0, 1.0, (0 * count, 0 * count)
        if nu is not None:
            share, cross = (nu + size) / (nu + size + 2), nu * (nu + 1) / (nu + size) / (nu + size + 2)
            # What the scale cannot explain of the tail's information: exact in the limits of nu and of the size.
            rest = size * (size + 2) / 2 * jnp.square((nu + 1) / (nu + size))
            least = 2 * size * (len(lagged) + terms.shape[1] - 1) / jnp.maximum(count - len(lagged), 1)
            ends = math.log1p(1 / student.NU_MAX), student.to_tail(jnp.clip(least, student.NU_MIN, 2))
            down, up = (jnp.clip(end - student.to_tail(nu), -_LONGEST_TAIL_STEP, _LONGEST_TAIL_STEP) for end in ends)
            bounds = free[-1] * down, free[-1] * up
        among_scales = share / 2 * jnp.eye(size, dtype=count.dtype) + (share - 1) / 4
        explained = size * cross**2 / (share / 2 + size * (share - 1) / 4)
        diagonal = jnp.pad(among_scales, (0, 1), constant_values=cross).at[-1, -1].set(explained + rest)
        of_diagonal = _root(count * diagonal + prior / 2 * jnp.diag(np.arange(size + 1) < size))
        of_others = jnp.sqrt(share * count + prior)
        return cls(model, mean, of_lags, _root(of_terms), of_diagonal, of_others, free_lags, bounds)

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
        blocks = product("ai,ij->aj", phi, root), terms, diagonal
        phi, terms, diagonal = (product("ab,b...->a...", *pair) for pair in zip(self[2:5], blocks, strict=True))
        return self._flat(phi, terms, diagonal, others / self.of_others)

    def bounded(self, whitened: Vector) -> tuple[Vector, Selection]:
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
        change = jnp.where(np.eye(len(root), dtype=bool), diagonal[:-1], others)
        axis = unbatched(jnp.linalg.eigh, jax.lax.stop_gradient(change))[1][:, 0]
        least = product("i,ij,j->", axis, change, axis)
        excess = jnp.maximum(-least / _MOST_SHRINK, 1)
        terms = terms.reshape(len(root), -1).at[:, 0].add(-product("ai,a->i", phi, self.mean))
        return self._flat(phi, terms, diagonal / excess, others / excess)


def peak(statistics: Statistics, free: Selection | None, reach: ArrayLike) -> tuple[VAR, Maximum]:
    """The model after a step of Fisher scoring, which keeps nu within its bounds and does not heed `reach`."""
    score, moments, model, count = statistics
    metric = Metric.of(model, moments, count, jnp.ones_like(score, bool) if free is None else free)
    whitened, inside = metric.bounded(metric.whitened(score))
    updated = moved(model, metric.step(whitened))
    if free is not None and model.innovations.nu is not None:
        known = jnp.where(free[-1], updated.innovations.nu, model.innovations.nu)
        updated = replace(updated, innovations=type(model.innovations)(updated.innovations.scatter, known))
    return updated, Maximum(inside.astype(score.dtype), jnp.linalg.norm(whitened))


def expectation(model: VAR, system: System, fill: PerCell, drawn: Weighted, _: Any) -> tuple[Statistics, Vector]:
    """One chain's score with the missing values integrated out, and the moments that its curvature is made of."""
    weights, rows = system.counted * drawn.weights, system.filled(model, fill)
    zeros = jnp.zeros_like(flatten(model))
    score = jax.grad(lambda step: system.log_likelihood(moved(model, step), *drawn))(zeros)
    if model.innovations.nu is not None:
        # A weight says much more of nu than the data does, so here the weights are integrated out instead.
        squares = Whitener.of(model).squares(rows)
        in_tail = jax.grad(lambda step: (system.touched * moved(model, step).innovations.log_kernel(squares)).sum())
        score = score.at[-1].add(in_tail(zeros)[-1])
    lags, ones = (0, *model.lags), jnp.ones_like(weights)[:, None]
    lagged = jnp.hstack([ones, *shifted(rows, lags)[1:]])
    terms = shifted(ones[:, :0] if system.exog is None else system.exog, lags)
    terms = jnp.concatenate([jnp.zeros((len(lags), *ones.shape), ones.dtype).at[0].set(1), terms], 2)
    of_lags = product("ta,tb->ab", weights[:, None] * lagged, lagged)
    moments = Moments(of_lags, product("kta,ltb->kalb", weights[:, None] * terms, terms), zeros[0])
    return Statistics(score, moments, model, system.counted.sum(dtype=score.dtype)), zeros[:0]
