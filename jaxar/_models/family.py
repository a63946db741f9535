"""What the estimators need from a family of innovations."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray

from jaxar._models.mapping import stored
from jaxar._models.noise import Noise

Values = Float[Array, "..."]
Mask = Bool[Array, "..."]
Coordinates = Float[Array, " coordinates"]


def as_parameter(value: Any) -> Any:
    """A parameter as floats. JAX arrays stay so, and numbers become NumPy's, which keep float64 under any setting."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"a parameter must hold real numbers, not {value!r}")
    return array if array.dtype.kind == "f" else array.astype(np.float64)


def check_positive(**parameters: Any) -> None:
    """Refuse plain numbers that are not positive and finite. JAX arrays may be traced, and are not checked."""
    for name, value in parameters.items():
        if isinstance(value, np.ndarray) and ((value <= 0) | np.isinf(value)).any():
            raise ValueError(f"{name} must be positive and finite, not {value}")


class Latent(NamedTuple):
    """What makes an innovation Gaussian once it is known: its weight (tau), and its component if any."""

    weights: Values
    labels: Integer[Array, "..."] | None = None


class Belief(NamedTuple):
    """The normal law of innovations beside gaps, given the data and all the latents."""

    latent: Latent
    mean: Values
    variance: Values


class Family(eqx.Module):
    """A law of innovations that is Gaussian given a latent draw.

    `log_density`, `cdf`, `sample`, `mean` and `variance` are public. The rest serves the estimators.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    fixable: ClassVar[tuple[str, ...]]
    """The parameters, its own and the model's, that may be given as known."""
    has_latents: ClassVar[bool] = True
    """Whether the latents are random: False where they are constant, so that nothing needs sampling."""
    has_components: ClassVar[bool] = False
    """Whether each parameter has a value for each component. Their locations then carry the level."""

    @classmethod
    @abc.abstractmethod
    def blank(cls, components: int) -> Self:
        """A law of unit scale to start from."""

    def least_observations(self, order: int) -> int:
        """How many values a fit needs, if that is more than one for each parameter, or else 0."""
        return 0

    @abc.abstractmethod
    def log_density(self, innovations: Values) -> Values:
        """The log density at each innovation."""

    @abc.abstractmethod
    def cdf(self, innovations: Values) -> Values:
        """The chance of an innovation at or below each of these."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Values:
        """Draw an array of independent innovations."""

    @abc.abstractmethod
    def mean(self) -> Values:
        """The mean, or the centre that it would have where the tails are too heavy for one."""

    @abc.abstractmethod
    def variance(self) -> Values:
        """The variance, which is infinite for nu <= 2."""

    @abc.abstractmethod
    def bulk_variance(self) -> Values:
        """The variance with every weight at 1: a finite measure of the squared scale."""

    @abc.abstractmethod
    def scaled(self, factor: Values) -> Self:
        """The law of `factor` times the innovation."""

    def absorb(self, intercept: Values) -> tuple[Values, Self]:
        """Split a level between the intercept and the family, in the way that fits report it."""
        return intercept, self

    def has_mean(self) -> Mask:
        return np.True_  # pyright: ignore[reportReturnType]

    def responsibilities(self, innovations: Values) -> Float[Array, "... components"]:
        """The chance that each innovation came from each component."""
        return jnp.ones_like(innovations)[..., None]

    # Latent draws.

    @abc.abstractmethod
    def given(self, latent: Latent) -> tuple[Values, Values]:
        """The mean and precision of each innovation, given its latent."""

    @abc.abstractmethod
    def draw(self, noise: Noise, innovations: Values, informed: Mask) -> Latent:
        """Draw the latents exactly: given the innovation where `informed`, and from the prior elsewhere."""

    def draw_at(self, noise: Noise, levels: Values, innovations: Values, chance: Values) -> tuple[Latent, Values]:
        """Latents that are informed with this chance, and each one's density over that which `draw` would give it.

        A family may make them from the uniform `levels` in place of `noise`. Even levels give averages with less noise.
        """
        for_choice, for_latent = noise.split(2)
        return self.draw(for_latent, innovations, stored(for_choice.uniform() < chance)), jnp.ones_like(innovations)

    @abc.abstractmethod
    def redraw(self, noise: Noise, innovations: Values, latent: Latent) -> Latent:
        """A loop-free move that leaves the law of the latents given the innovations unchanged."""

    def propose(self, noise: Noise, latent: Latent, swapped: Latent, coin: Values) -> tuple[Latent, Values]:
        """The Metropolis proposal, and its log prior and proposal ratio. `coin` is uniform, one per group."""
        return swapped, jnp.zeros_like(latent.weights)

    @abc.abstractmethod
    def follow(self, latent: Latent) -> tuple[Latent, Values]:
        """The latents and their log prior density, to be differentiated in the parameters."""

    # Parameter updates, which are steps in a vector of unconstrained or box-bounded coordinates.

    @abc.abstractmethod
    def expected_weights(self, innovations: Values) -> tuple[Values, Values]:
        """The expected precision of each innovation, and the expectation of precision times (innovation - mean)."""

    @abc.abstractmethod
    def statistics(
        self, innovations: Values, scored: Mask, observed: Mask
    ) -> tuple[Coordinates, Float[Array, "coordinates coordinates"]]:
        """The score of the `scored` innovations, and the curvature that the `observed` ones supply."""

    def integrated(self, belief: Belief, scored: Mask, score: Coordinates) -> tuple[Values, Values, Coordinates]:
        """Each innovation's pull and precision in the regression's score, and `score`, which is that of drawn values.

        A family may give others with the same means and less noise.
        """
        centre, precision = self.given(belief.latent)
        return precision * (belief.mean - centre), precision, score

    def control_beyond(self, excess: Values, slope: Values, drawn: Mask) -> Coordinates:
        """Terms of mean zero that cancel some of the noise in the score of values `drawn` beyond a limit.

        `excess` is how far beyond they lie, and `slope` is that of their log density in log|excess|.
        """
        return jnp.zeros(len(self.coordinate_names()), excess.dtype)

    def follow_excess(self, excess: Values) -> Values:
        """`excess` itself, which under differentiation moves with the parameters, about as a fixed quantile does."""
        scale = jnp.sqrt(self.bulk_variance())
        return excess * scale / lax.stop_gradient(scale)

    @abc.abstractmethod
    def coordinate_names(self) -> tuple[str, ...]:
        """The parameter that each coordinate belongs to."""

    @abc.abstractmethod
    def moved(self, step: Coordinates) -> Self:
        """The family after a step in its coordinates."""

    @abc.abstractmethod
    def bounds(self, observations: Values, regressors: int) -> tuple[Coordinates, Coordinates]:
        """How far each coordinate may move down and up before it meets its bound."""

    def step_size(self, step: Coordinates) -> Values:
        """The length of a step, in units of the longest that is trusted."""
        return jnp.abs(step).max() / 2

    def gauge(self) -> Coordinates:
        """The direction that steps must be at right angles to for `bounds` to hold, if coordinates are redundant."""
        return jnp.zeros(len(self.coordinate_names()))

    def redundant(self) -> Bool[np.ndarray, " coordinates"]:
        """Coordinates that must be held for the others to be identified."""
        return np.zeros(len(self.coordinate_names()), bool)

    # Starting.

    def starts(self, noise: Noise, innovations: Values, scored: Mask) -> Self | None:
        """Starting points to try, stacked, where the likelihood has several peaks."""
        return None

    def canonical(self) -> Self:
        """The same law, written in the one way that results use."""
        return self
