"""Innovations from a finite mixture of Student-t laws (Nain, 2024)."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray

from jaxar._models import student
from jaxar._models.family import Coordinates, Family, Latent, Mask, Values, as_parameter, check_positive
from jaxar._models.noise import Noise, gamma, log_gamma_acceptance, propose_gamma

PerComponent = Float[Array, "components ..."]

# A mixture's likelihood is unbounded: these keep a component from collapsing onto a few points.
LEAST_POINTS = 10
LEAST_VARIANCE_RATIO = 1e-3
LEAST_NU = 0.5

STARTS = 6
_EM_SHARE = 0.1


class StudentTMixture(Family):
    """Innovations from K Student-t components, each with a weight, location, squared scale and nu.

    Components run along the last axis. Fitted mixtures have them ordered by location, and since the
    locations carry the level, the model's intercept is then 0.
    """

    name, title, fixable, has_components = "t-mixture", "Student-t mixture", ("phi", "sigma2", "nu"), True

    weights: Values = eqx.field(converter=as_parameter)
    loc: Values = eqx.field(converter=as_parameter)
    sigma2: Values = eqx.field(converter=as_parameter)
    nu: Values = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        shapes = [part.shape for part in (self.weights, self.loc, self.sigma2, self.nu)]
        if len(set(shapes)) > 1 or not shapes[0]:
            raise ValueError(f"weights, loc, sigma2 and nu need one value per component, not shapes {shapes}")
        check_positive(weights=self.weights, sigma2=self.sigma2, nu=self.nu)
        if isinstance(self.weights, np.ndarray) and (np.abs(self.weights.sum(-1) - 1) > 1e-6).any():
            raise ValueError(f"weights must sum to 1, not {self.weights.sum(-1)}")

    @classmethod
    def blank(cls, components: int) -> Self:
        ones = np.ones(components)
        return cls(ones / components, 0 * ones, ones, student.FIRST_NU * ones)

    def least_observations(self, order: int) -> int:
        return LEAST_POINTS * len(self.nu) + order if len(self.nu) > 1 else 0

    def _against(self, innovations: Values) -> tuple[PerComponent, PerComponent, PerComponent, PerComponent]:
        """Weights, deviations, sigma2 and nu, with the components on a new first axis."""
        weights, loc, sigma2, nu = (
            jnp.expand_dims(part, range(1, jnp.ndim(innovations) + 1))
            for part in (self.weights, self.loc, self.sigma2, self.nu)
        )
        return weights, innovations - loc, sigma2, nu

    def _log_joint(self, innovations: Values) -> PerComponent:
        weights, deviations, sigma2, nu = self._against(innovations)
        return jnp.log(weights) + student.log_density(jnp.square(deviations) / sigma2, sigma2, nu)

    def _shares(self, innovations: Values) -> PerComponent:
        return jax.nn.softmax(self._log_joint(innovations), axis=0)

    def responsibilities(self, innovations: Values) -> Float[Array, "... components"]:
        return jnp.moveaxis(self._shares(innovations), 0, -1)

    def log_density(self, innovations: Values) -> Values:
        return jax.nn.logsumexp(self._log_joint(innovations), axis=0)

    def cdf(self, innovations: Values) -> Values:
        weights, deviations, sigma2, nu = self._against(innovations)
        return (weights * student.cdf(deviations / jnp.sqrt(sigma2), nu)).sum(0)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Values:
        for_labels, for_values = jax.random.split(key)
        labels = jax.random.categorical(for_labels, jnp.log(self.weights), shape=shape)
        loc, sigma2, nu = (_of(part, labels) for part in (self.loc, self.sigma2, self.nu))
        return loc + jnp.sqrt(sigma2) * student.sample(for_values, nu.astype(loc.dtype), shape)

    def mean(self) -> Values:
        return (self.weights * self.loc).sum(-1)

    def has_mean(self) -> Mask:
        return (self.nu > 1).all(-1)

    def _spread(self, within: Values) -> Values:
        return (self.weights * (within + jnp.square(self.loc - self.mean()[..., None]))).sum(-1)

    def variance(self) -> Values:
        return self._spread(student.variance(self.sigma2, self.nu))

    def bulk_variance(self) -> Values:
        return self._spread(self.sigma2)

    def scaled(self, factor: Values) -> Self:
        return type(self)(self.weights, self.loc * factor, self.sigma2 * factor * factor, self.nu)

    def absorb(self, intercept: Values) -> tuple[Values, Self]:
        shifted = type(self)(self.weights, self.loc + intercept, self.sigma2, self.nu)
        return jnp.zeros_like(intercept), shifted

    def given(self, latent: Latent) -> tuple[Values, Values]:
        return _of(self.loc, latent.labels), latent.weights * _of(1 / self.sigma2, latent.labels)

    def _z2(self, innovations: Values, labels: Integer[Array, "..."]) -> Values:
        return jnp.square(innovations - _of(self.loc, labels)) * _of(1 / self.sigma2, labels)

    def draw(self, noise: Noise, innovations: Values, informed: Mask) -> Latent:
        for_labels, for_weights = noise.split(2)
        labels = _choose(for_labels, jnp.where(informed, self._shares(innovations), self._against(innovations)[0]))
        nu = _of(self.nu, labels)
        rate = (nu + jnp.where(informed, self._z2(innovations, labels), 0)) / 2
        return Latent(gamma(for_weights, (nu + informed) / 2) / rate, labels)

    def redraw(self, noise: Noise, innovations: Values, latent: Latent) -> Latent:
        # The gamma proposal is accepted more often in some components than in others, which would
        # tilt the labels. Thinning every component down to the lowest rate makes the chance of
        # acceptance one constant, so an accepted (label, weight) pair is again an exact draw.
        for_labels, for_weights = noise.split(2)
        labels = _choose(for_labels, self._shares(innovations))
        rates = log_gamma_acceptance((self.nu + 1) / 2)
        nu = _of(self.nu, labels)
        proposal, accepted = propose_gamma(for_weights, (nu + 1) / 2, _of(rates.min() - rates, labels))
        drawn = Latent(2 * proposal / (nu + self._z2(innovations, labels)), labels)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), drawn, latent)

    def propose(self, noise: Noise, latent: Latent, swapped: Latent, coin: Values) -> tuple[Latent, Values]:
        # Separated components pin a missing value to its labels and the labels to it, and swaps
        # cannot change which labels a gap holds. So half of the groups try fresh ones from the prior.
        labels = _choose(noise, self._against(latent.weights)[0])
        priors = student.log_weight_prior(jnp.log(latent.weights), self._against(latent.weights)[3])
        relabel = coin < 0.5
        proposal = jax.tree.map(lambda a, b: jnp.where(relabel, a, b), Latent(latent.weights, labels), swapped)
        return proposal, jnp.where(relabel, _of(priors, labels) - _of(priors, latent.labels), 0)

    def follow(self, latent: Latent) -> tuple[Latent, Values]:
        weights, log_prior = student.follow_nu(latent.weights, self._against(latent.weights)[3])
        labels = latent.labels
        return Latent(_of(weights, labels), labels), _of(log_prior, labels) + _of(jnp.log(self.weights), labels)

    def expected_weights(self, innovations: Values) -> tuple[Values, Values]:
        _, deviations, sigma2, nu = self._against(innovations)
        weights = student.expected_weight(jnp.square(deviations) / sigma2, nu)
        precision = self._shares(innovations) * weights / sigma2
        return precision.sum(0), (precision * deviations).sum(0)

    def statistics(self, innovations: Values, scored: Mask, observed: Mask) -> tuple[Coordinates, Array]:
        innovations, scored, observed = innovations.ravel(), scored.ravel(), observed.ravel()
        weights, deviations, sigma2, nu = self._against(innovations)
        shares, z2 = self._shares(innovations), jnp.square(deviations) / sigma2
        in_loc = student.expected_weight(z2, nu) * deviations / sigma2
        scores = jnp.concatenate([shares - weights, *(shares * part for part in (in_loc, *student.scores(z2, nu)))])
        seen = jnp.where(observed, scores, 0)
        outer = jnp.matmul(seen, seen.T, precision="highest")

        scale, cross, tail = student.information(self.nu)
        counts = self.weights * observed.sum(dtype=scores.dtype)
        diagonal = jnp.concatenate([jnp.ones_like(scale), 1 / self.sigma2, scale, tail]) * jnp.tile(counts, 4)
        off = jnp.diag(jnp.pad(counts * cross, (2 * len(counts), 0)), len(counts))
        # EM's own curvature treats the labels as known, and crawls where components overlap. The
        # outer product of the scores knows of the overlap; a share of EM's keeps the step safe.
        curvature = outer + _EM_SHARE * (jnp.diag(diagonal) + off + off.T)
        return jnp.where(scored, scores, 0).sum(1), curvature

    def coordinate_names(self) -> tuple[str, ...]:
        return tuple(name for name in ("weights", "loc", "sigma2", "nu") for _ in range(self.nu.shape[-1]))

    def moved(self, step: Coordinates) -> Self:
        weights, loc, sigma2, tail = step.reshape(4, -1)
        return type(self)(
            jax.nn.softmax(jnp.log(self.weights) + weights),
            self.loc + loc,
            self.sigma2 * jnp.exp(sigma2),
            student.from_tail(student.to_tail(self.nu) + tail),
        )

    def bounds(self, observations: Values, regressors: int) -> tuple[Coordinates, Coordinates]:
        least_weight = jnp.minimum(LEAST_POINTS / observations, 0.5 / len(self.nu))
        tail, far = student.to_tail(self.nu), jnp.full_like(self.nu, jnp.inf)
        down = [
            jnp.log(least_weight / self.weights),
            -far,
            jnp.log(LEAST_VARIANCE_RATIO * self.sigma2.max() / self.sigma2),
            math.log1p(1 / student.NU_MAX) - tail,
        ]
        return jnp.concatenate(down), jnp.concatenate([far, far, far, math.log1p(1 / LEAST_NU) - tail])

    def step_size(self, step: Coordinates) -> Values:
        weights, loc, sigma2, tail = jnp.abs(step).reshape(4, -1)
        return jnp.max(jnp.stack([weights / 0.5, loc * lax.rsqrt(self.sigma2), sigma2, tail / 0.2]))

    def gauge(self) -> Coordinates:
        # Such steps keep the sum of the weights, so that normalising them undoes no bound.
        return jnp.pad(self.weights, (0, 3 * len(self.weights)))

    def redundant(self) -> Bool[np.ndarray, " coordinates"]:
        return np.arange(4 * self.nu.shape[-1]) == 0

    def starts(self, noise: Noise, innovations: Values, scored: Mask) -> Self:
        """Stacked starts: humps at even quantiles, then one hump of several widths, then humps at random quantiles."""
        count = len(self.nu)
        ordered = jnp.sort(jnp.where(scored, innovations, jnp.inf).ravel())

        def quantile(level: Values) -> Values:
            return ordered[(level * (scored.sum() - 1)).astype(jnp.int32)]

        cuts = jnp.sort(0.04 + 0.92 * noise.at(jnp.arange(STARTS * (count - 1))).uniform().reshape(STARTS, -1))
        cuts = cuts.at[:2].set(jnp.arange(1, count, dtype=cuts.dtype) / count).astype(innovations.dtype)
        edges = jnp.pad(cuts, ((0, 0), (1, 1)), constant_values=(0, 1))
        low, width = edges[:, :-1], jnp.diff(edges)
        overall = jnp.square(quantile(jnp.array(0.84)) - quantile(jnp.array(0.16))) / 4
        overall = jnp.where(overall > 0, overall, self.bulk_variance())
        sigma2 = jnp.square(quantile(low + 0.9 * width) - quantile(low + 0.1 * width)) / 4 + overall / 100
        nested = overall * 6 ** (jnp.arange(count, dtype=innovations.dtype) - (count - 1) / 2)
        return type(self)(
            (width + 0.05) / (1 + 0.05 * count),
            quantile(low + width / 2).at[1].set(quantile(jnp.array(0.5))),
            sigma2.at[1].set(nested),
            jnp.broadcast_to(self.nu, width.shape),
        )

    def canonical(self) -> Self:
        ranks = jnp.argsort(self.loc)
        return jax.tree.map(lambda part: part[ranks], self)


def _of(values: PerComponent, labels: Integer[Array, "..."] | None) -> Values:
    """The value of the component that each label names. For a few components, selects are faster than a gather."""
    chosen = jnp.broadcast_to(values[0], jnp.shape(labels))  # pyright: ignore[reportArgumentType]
    for component in range(1, len(values)):
        chosen = jnp.where(labels == component, values[component], chosen)
    return chosen


def _choose(noise: Noise, chances: PerComponent) -> Integer[Array, "..."]:
    uniform, total = noise.uniform(), jnp.zeros_like(chances[0])
    labels = jnp.zeros(uniform.shape, jnp.int32)
    for chance in chances[:-1]:
        total = total + chance
        labels = labels + (uniform > total)
    return labels
