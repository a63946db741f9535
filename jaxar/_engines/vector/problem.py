"""A system checked, centred and scaled, with its prior, and the way back to the user's units."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Flag, Maximum, Scalar, Selection, Statistics, invert
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import Code, first_of, screen
from jaxar._engines.common.series import carry_forward, typical
from jaxar._engines.common.units import Basis, Units
from jaxar._engines.vector.coordinates import Moments, moved
from jaxar._engines.vector.system import System, VectorLayout, Whitener
from jaxar._models.ar import cast, flatten
from jaxar._models.dense import product, roots
from jaxar._models.slopes import with_slope_of
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.var import VAR, VectorSpec, assembled

PerSeries = Float[Array, " series"]


class VectorProblem(eqx.Module):
    spec: VectorSpec
    gaps: System
    centre: PerSeries
    scale: PerSeries
    basis: Basis | None
    alone: VAR
    """Each series as an AR(1) of its own: the start, and the centre of the prior."""
    status: Code

    @classmethod
    def of(cls, seen: Observations, spec: VectorSpec, layout: VectorLayout) -> "VectorProblem":
        y, spec, basis, exog = seen.values, cast(spec, seen.values.dtype), None, None
        (centre, scale, _), present = jax.vmap(Units.of)(y), ~jnp.isnan(y)
        faults = {}
        if seen.exog is not None:
            rows = Observations(jnp.where(present.any(0), 0 * centre[0], jnp.nan), exog=seen.exog)
            basis = Basis.of(rows, cast(Spec.of().with_terms(spec.terms), y.dtype), jnp.zeros(spec.terms, y.dtype))
            exog = product("ta,ab->tb", jnp.where(jnp.isfinite(seen.exog), seen.exog - basis.mean, 0), basis.whitening)
            faults = {Status.COVARIATE_MISSING: ~jnp.isfinite(rows.columns()).all(), Status.COLLINEAR: basis.collinear}
        standard = Observations((y - centre[:, None]) / scale[:, None], exog=exog)
        system, counts = System.of(standard, spec.lags, layout), present.astype(y.dtype)
        bare, needed = spec.shrinkage == 0, 2 + spec.terms + spec.series * (1 + spec.free_lags)
        faults |= {
            Status.TOO_SHORT: ((system.counted * counts).sum(1) < jnp.where(bare, needed, 2 + spec.terms)).any(),
            Status.NEVER_TOGETHER: bare & (product("it,jt->ij", counts, counts) == 0).any(),
            Status.LAYOUT_TOO_SMALL: ~system.fits,
        }
        worst = jax.vmap(lambda series: screen(series, 3))(y).max()
        status = jnp.where(worst >= FIRST_FAILURE, worst, first_of(faults, Status.NOT_CONVERGED))
        # The rough fit begins at the centre, and so the prior that it gives depends a little on where that lies.
        drift = with_slope_of(_centres, 0 * centre, standard.values)
        alone = _alone(standard._replace(values=standard.values - drift[:, None]), spec)
        return cls(spec, system, centre, scale, basis, alone, status)

    def free(self) -> Selection:
        like, spec = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, bool), self.alone), self.spec
        phi, nu = like.phi & (jnp.arange(spec.order) < spec.free_lags)[:, None, None], like.innovations.nu
        nu = None if nu is None else nu & (spec.nu is None)
        return flatten(assembled(like, like.intercept, phi, like.beta, like.innovations.scatter, nu))

    def log_prior(self, model: VAR) -> Scalar:
        """The log prior: as if `shrinkage` more rows had shown the series unrelated, each with its model `alone`."""
        white, root = Whitener.of(model), jnp.sqrt(jnp.diagonal(self.alone.innovations.scatter))
        apart = product("ij,kjl->kil", white.polynomial[0], model.phi - self.alone.phi)
        squares = jnp.square(white.polynomial[0] * root).sum() + jnp.square(apart * root).sum()
        return -self.spec.shrinkage * (white.log_scale + squares / 2)

    def with_prior(self, statistics: Statistics) -> Statistics:
        (score, (lagged, terms, _), model, rows), weight = statistics, self.spec.shrinkage
        score += jax.grad(lambda step: self.log_prior(moved(model, step)))(jnp.zeros_like(score))
        variances = jnp.tile(jnp.diagonal(self.alone.innovations.scatter), self.spec.order)
        lagged += weight * jnp.diag(jnp.pad(variances, (1, 0)))
        return Statistics(score, Moments(lagged, terms, weight), model, rows)

    def sampled(self) -> Flag:
        return self.gaps.touched.any() & self.spec.sampled

    def negligible_drift(self, model: VAR, tolerance: float) -> Scalar:
        dtype = model.phi.dtype
        return jnp.maximum(tolerance / 50, 30 * jnp.finfo(dtype).eps * self.gaps.counted.sum(dtype=dtype))

    def at_bounds(self, model: VAR, found: Maximum, observations: Array) -> dict[Status, Array]:
        return {Status.NU_AT_BOUND: self.free()[-1] & (found.inverse[-1] == 0)}

    def _level(self, beta: Array | None) -> PerSeries:
        return self.centre if self.basis is None else self.centre - product("ia,a->i", beta, self.basis.mean)

    def report(self, model: VAR) -> VAR:
        scale, family = self.scale, model.innovations
        beta = None if self.basis is None else scale[:, None] * product("ib,ab->ia", model.beta, self.basis.whitening)
        phi, level = model.phi * scale[:, None] / scale, self._level(beta)
        intercept = scale * model.intercept + level - product("kij,j->i", phi, level)
        return assembled(model, intercept, phi, beta, family.scatter * jnp.outer(scale, scale), family.nu)

    def standard(self, model: VAR) -> VAR:
        scale, family, level = self.scale, model.innovations, self._level(model.beta)
        beta = None if self.basis is None else product("ia,ba->ib", model.beta, self.basis.root) / scale[:, None]
        intercept = (model.intercept - level + product("kij,j->i", model.phi, level)) / scale
        phi = model.phi / scale[:, None] * scale
        return assembled(model, intercept, phi, beta, family.scatter / jnp.outer(scale, scale), family.nu)

    def diagnose(self, model: VAR, status: Code) -> Code:
        scatter = model.innovations.scatter
        least = jnp.square(jnp.diagonal(roots(scatter)[0])) / jnp.maximum(jnp.diagonal(scatter), 1e-3)
        faults = {
            Status.SINGULAR: (least < 10 * jnp.finfo(scatter.dtype).eps ** 0.7).any(),
            Status.NUMERICAL_FAILURE: ~jnp.isfinite(flatten(self.report(model)).sum() + least.sum()),
        }
        return jnp.where(self.status >= FIRST_FAILURE, self.status, first_of(faults, status))


def _centres(y: Float[Array, "series time"]) -> PerSeries:
    return jax.vmap(Units.following)(y).centre


def _alone(seen: Observations, spec: VectorSpec) -> VAR:
    """An AR(1) for each series, by robust regressions on the covariates and then from each value to the next."""

    def robust(target: Array, design: Array, counted: Array) -> tuple[Array, Array]:
        def step(_: int, found: Array) -> Array:
            errors = target - product("ta,a->t", design, found)
            weighted = design.T * counted / (8 + jnp.square(errors / typical(errors, counted)))
            inverse, _ = invert(product("at,tb->ab", weighted, design), jnp.ones(len(found), bool))
            return found + product("ab,bt,t->a", inverse, weighted, errors)

        found = lax.fori_loop(0, 5, step, jnp.zeros(design.shape[1], design.dtype))
        return found, target - product("ta,a->t", design, found)

    def one(y: Array) -> tuple[Array, Array, Array | None, Array]:
        (filled, source), ones, beta = carry_forward(y), jnp.ones_like(y)[:, None], None
        if seen.exog is not None:
            beta = robust(filled, jnp.hstack([ones, seen.exog]), ~jnp.isnan(y))[0][1:]
            filled -= product("ta,a->t", seen.exog[source], beta)
        paired, lagging = source[1:] > source[:-1], (spec.free_lags > 0) & (spec.lags[:1] == (1,))
        (intercept, phi), errors = robust(filled[1:], jnp.column_stack([ones[1:], lagging * filled[:-1]]), paired)
        return intercept, phi, beta, jnp.square(1.6 * typical(errors, paired))

    (intercept, phi, beta, variances), like = jax.vmap(one)(seen.values), spec.blank()
    phi = (np.arange(spec.order) == 0)[:, None, None] * jnp.diag(phi)
    nu = like.innovations.nu if spec.nu is None else spec.nu
    return cast(assembled(like, intercept, phi, beta, jnp.diag(variances + 1e-6), nu), variances.dtype)
