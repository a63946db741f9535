"""The E-step: the slopes of the log-likelihood, each as an expectation that one chain estimates without bias."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Scalar, Vector
from jaxar._engines.common.coordinates import moved
from jaxar._engines.common.series import Mask, Series, lagged
from jaxar._engines.layered.kernel import Swept
from jaxar._engines.layered.signal import damping, smoothed
from jaxar._engines.layered.track import Track
from jaxar._engines.layered.volatility import Guide
from jaxar._models import cavity, student
from jaxar._models.ar import AR, layers_of, linear
from jaxar._models.family import Family
from jaxar._models.innovations import StudentT


class Gradient(NamedTuple):
    """The slopes of the log-likelihood at one model, in all that it depends on."""

    pull: Series
    """The slope in each innovation at a fill of 0, with its sign changed."""
    phi: Float[Array, " order"]
    """What the fill adds to the slope in phi."""
    layers: Vector
    """The slope in each coordinate of the `Layers`."""

    def plane(self, model: AR, track: Track) -> Scalar:
        """A function with the log-likelihood's first derivatives in the model and the data, where these were taken."""
        own = (self.phi * model.phi).sum() + (self.layers * layers_of(model).coordinates()).sum()
        return own - (self.pull * track.innovations(model)).sum()

    def score(self, centre: AR, step: Vector, track: Track) -> Vector:
        """The score in the coordinates about `centre`, if the slopes were taken at this step from it."""
        return jax.grad(lambda step: self.plane(moved(centre, step), track))(step)


def origin_of(model: AR) -> Vector:
    """A step of 0 in every coordinate."""
    return jnp.zeros(linear(model) + len(layers_of(model).coordinate_names()), model.phi.dtype)


def guide_for(model: AR, track: Track) -> Guide | None:
    return model.volatility and Guide.of(model.volatility, model.innovations, track.informed)


def _terms(family: Family, weights: Series, mean: Series, variance: Series, certain: Mask | None) -> list[Series]:
    """For values with these moments given their weights: the pull, the precision, and the score in each coordinate.

    A t value's own weight is integrated out, exactly where it is `certain`, which None means everywhere.
    """
    unit = lax.rsqrt(family.bulk_variance())
    mean, variance = mean * unit, variance * unit * unit
    if not isinstance(family, StudentT):
        return [mean * unit, jnp.full_like(mean, unit * unit), (mean * mean + variance - 1) / 2]
    expected = student.expected_weight(mean * mean, family.nu)
    found = expected * mean, expected, *student.scores(mean * mean, family.nu)
    if certain is not None:
        pairs = zip(found, cavity.scores(weights, mean, variance, family.nu), strict=True)
        found = [jnp.where(certain, *pair) for pair in pairs]
    return [found[0] * unit, found[1] * unit * unit, *found[2:]]


def _following(model: AR, track: Track, guide: Guide, levels: Series) -> list[Series]:
    """About how each row's pull and scores follow its level. Any such guess leaves the slopes without bias."""
    damped, usual = damping(model, levels), -guide.precision * levels
    pull, _, in_scale, *in_tail = _terms(model.innovations, damped, track.innovations(model) * damped, 0 * damped, None)
    # The less is known of a level, the less does the first order say.
    trust = track.certain(model) / (1 + 4 * jnp.square(guide.variances))
    # The score in the tail coordinate is twice that in the scale, and a rest that the level hardly moves on average.
    return [trust * pull * damped, usual, *(2 * usual + trust * (term - 2 * in_scale) for term in in_tail)]


def slopes_of(model: AR, track: Track, swept: Swept, guide: Guide | None) -> Gradient:
    (levels, weights, noise_weights), law = swept.scales, smoothed(model, track, swept.factor)
    damped, certain = damping(model, levels), None if track.is_certain(model) else track.certain(model)
    moments = track.innovations(model, law.fill) * damped, law.of_innovations * damped * damped
    terms = _terms(model.innovations, weights, *moments, certain)
    pull, precision, *own = (jnp.where(track.recursive, term, 0) for term in terms)
    pull, precision, scores = pull * damped, precision * damped * damped, [term.sum() for term in own]
    if model.volatility is not None and guide is not None:
        of_pull, *of_scores = guide.controls(partial(_following, model, track, guide), levels, own[0])
        pull, scores = pull + of_pull, [score + term.sum() for score, term in zip(scores, of_scores, strict=True)]
        innovations = track.innovations(model, swept.fill)
        scores += [*guide.scores(model.volatility, model.innovations, innovations, track.informed, levels)]
    if model.noise is not None:
        terms = _terms(model.noise, noise_weights, -law.fill, law.variance, jnp.zeros_like(track.observed))
        scores += [jnp.where(track.observed, term, 0).sum() for term in terms[2:]]
    in_phi = jnp.array([(pull * older).sum() for older in lagged(law.fill, model.lags)[1:]], pull.dtype)
    return Gradient(pull, in_phi + (precision[:, None] * law.with_innovation).sum(0), jnp.stack(scores))
