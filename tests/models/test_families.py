import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxar
from jaxar._models import student
from jaxar._models.ar import cast
from jaxar._models.family import Belief, Latent
from jaxar._models.noise import Noise

MIXTURE = jaxar.StudentTMixture([0.3, 0.7], [-1.0, 2.0], [0.5, 2.0], [1.0, 30.0])
FAMILIES = [jaxar.Gaussian(2.0), jaxar.StudentT(0.3, 0.6), MIXTURE]


@pytest.mark.parametrize("family", FAMILIES, ids=type)
def test_density_cdf_and_draws_agree_with_scipy(family):
    points = np.array([-7.0, -0.2, 0.0, 1.5, 12.0])
    np.testing.assert_allclose(family.log_density(points), oracles.log_density(family, points), rtol=1e-10)
    mass = [integrate.quad(lambda x: np.exp(oracles.log_density(family, x)), -7, end)[0] for end in points]
    np.testing.assert_allclose(family.cdf(points) - family.cdf(points[0]), mass, atol=1e-7)
    assert stats.kstest(family.sample(jax.random.key(0), (20_000,)), family.cdf).pvalue > 1e-4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("nu", [0.25, 2.5, 1e6])
def test_t_draws_have_the_right_tails_and_move_with_nu_as_their_quantiles_do(nu, dtype):
    def sizes(nu):
        return jnp.abs(jaxar.StudentT(jnp.ones((), dtype), nu).sample(jax.random.key(0), (200_000,)))

    drawn, slopes = jax.jvp(sizes, [jnp.array(nu, dtype)], [jnp.ones((), dtype)])
    assert drawn.dtype == dtype
    assert np.isfinite(drawn).all()
    for share in (0.999, 0.5, 0.001):
        oracles.assert_mean(drawn > stats.t.isf(share / 2, nu), share)
    if nu < 100:
        # The mean of log|t| is (log(nu) - digamma(nu / 2)) / 2 and a constant.
        oracles.assert_mean(slopes / drawn, 1 / (2 * nu) - special.polygamma(1, nu / 2) / 4)


@pytest.mark.parametrize("family", FAMILIES, ids=type)
def test_scores_are_the_slopes_of_the_log_density(family):
    family, values = cast(family, float), jnp.array([-7.0, -0.2, 0.4, 1.5, 5.0])
    everything = jnp.ones(5, bool)
    score, _ = family.statistics(values, everything, everything)
    slope = jax.jit(jax.grad(lambda step: family.moved(step).log_density(values).sum()))(jnp.zeros(len(score)))
    np.testing.assert_allclose(score, slope, atol=1e-8)
    pull = -jax.jit(jax.grad(lambda values: family.log_density(values).sum()))(values)
    np.testing.assert_allclose(family.expected_weights(values)[1], pull, atol=1e-10)


@pytest.mark.parametrize("nu", [0.5, 2.5, 60.0])
@pytest.mark.parametrize(("spread", "jump"), [(20.0, 1.0), (0.5, -0.5), (1.0, 12.0), (0.0, 1e30)])
def test_integrating_a_weight_out_gives_the_slopes_of_the_likelihood_with_little_noise(nu, spread, jump):
    """The data says that the innovation is N(jump, spread). Its weight runs over a fine grid."""
    family = cast(jaxar.StudentT(0.7, nu), float)
    logs = np.arange(-170, 6, 0.004)

    def masses(step):
        moved, (shift, widening) = family.moved(step[2:]), step[:2]
        prior = stats.loggamma.logpdf(logs, moved.nu / 2, -np.log(moved.nu / 2))
        return prior + stats.norm.logpdf(jump + shift, scale=np.sqrt(spread + widening + moved.sigma2 / np.exp(logs)))

    def at(weight):
        kept = 1 / (1 + spread * weight / 0.7)
        belief = Belief(Latent(weight), jump * kept, spread * kept)
        pull, _, score = family.integrated(belief, jnp.array(True), None)
        return jnp.append(-pull, score)

    steps = 1e-4 * np.diag([max(abs(jump), 1), 0, 1, 0.1])[[0, 2, 3]]
    wanted = [(special.logsumexp(masses(own)) - special.logsumexp(masses(-own))) / (2 * own.sum()) for own in steps]
    found, mass = np.asarray(jax.jit(jax.vmap(at))(np.exp(logs))), special.softmax(masses(np.zeros(4)))
    np.testing.assert_allclose(mass @ found, wanted, rtol=1e-3, atol=1e-3)
    # The noise is under the variance of an observed innovation's score, or else small beside the score itself.
    scale, _, tail = student.information(nu)
    assert (np.cov(found.T, aweights=mass).diagonal()[1:] < [scale, tail] + np.square(wanted[1:]) / 100).all()


@given(st.floats(0.1, 100))
def test_information_is_close_to_fishers(nu):
    trigammas = special.polygamma(1, nu / 2) - special.polygamma(1, (nu + 1) / 2)
    exact = (trigammas / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))) * (nu * (nu + 1)) ** 2
    assert student.information(nu)[2] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("nu", [0.3, 1, 2.5, 4.9, 5.1, 6, 100, 1e6, 1e15])
def test_weights_at_even_levels_have_the_laws_of_the_prior_and_the_posterior(nu, dtype):
    family, levels = cast(jaxar.StudentT(0.7, nu), dtype), (np.arange(2**17, dtype=np.float32) + 0.5) / 2**17
    innovations, chance = np.full(len(levels), 3, dtype), np.full(len(levels), 0.25, dtype)
    latent, excess = jax.jit(jaxar.StudentT.draw_at)(family, Noise.of(jax.random.key(0)), levels, innovations, chance)
    for side, shape, rate in (levels < 0.25, (nu + 1) / 2, (nu + 9 / 0.7) / 2), (levels > 0.25, nu / 2, nu / 2):
        weights, ratios = np.float64(latent.weights)[side], 1 / np.float64(excess)[side]
        # Midpoints miss about the mass of one cell in each tail, where the ratio is under 5.
        assert ratios.mean() == pytest.approx(1, abs=1 / side.sum())
        assert ratios.var() < 0.02
        for level in (0.01, 0.5, 0.99) if nu < 1e9 else ():
            below = weights < stats.gamma.ppf(level, shape) / rate
            assert (ratios * below).mean() == pytest.approx(level, abs=5 / side.sum() + 1e-7 * nu**0.5)


def test_loop_free_redraw_keeps_the_labels_of_a_mixture_in_proportion():
    # Its gamma proposals are accepted 95% of the time in one component and 99.8% in the other.
    family, values = cast(MIXTURE, float), jnp.full(200_000, -0.3)
    noise = Noise.of(jax.random.key(1), jnp.arange(len(values)))

    @jax.jit
    def chain():
        start = family.draw(noise.fold(99), values, values < 0)
        return jax.lax.fori_loop(0, 5, lambda i, latent: family.redraw(noise.fold(i), values, latent), start)

    latent = chain()
    first = 0.3 * stats.t.pdf(-0.3, 1, -1, 0.5**0.5) / np.exp(oracles.log_density(MIXTURE, -0.3))
    oracles.assert_mean(latent.labels == 0, first)
    weights = latent.weights[latent.labels == 0]
    assert stats.kstest(weights, "gamma", (1, 0, 2 / (1 + 0.7**2 / 0.5))).pvalue > 1e-4


def test_moments():
    assert jaxar.StudentT(2.0, 5.0).variance() == pytest.approx(stats.t.var(5, scale=2**0.5))
    assert jaxar.StudentT(2.0, 2.0).variance() == np.inf
    family = jaxar.StudentTMixture([0.5, 0.5], [0.0, 2.0], [1.0, 1.0], [4.0, 6.0])
    assert (family.mean(), family.variance()) == pytest.approx((1, 1 + (2 + 1.5) / 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxar.StudentT(-1.0, 3.0), "sigma2 must be positive"),
        (lambda: jaxar.StudentT(1.0, 0), "nu must be positive"),
        (lambda: jaxar.Gaussian("1"), "real numbers"),
        (lambda: jaxar.StudentTMixture([0.3, 0.4], [0, 1], [1, 1], [3, 3]), "sum to 1"),
        (lambda: jaxar.StudentTMixture([0.3, 0.7], [0], [1, 1], [3, 3]), "one value per component"),
        (lambda: jaxar.AR(0.0, 0.5, jaxar.Gaussian(1.0)), "one value per lag"),
        (lambda: jaxar.AR(0.0, [0.5], 1.0), "innovations must be"),
    ],
)
def test_wrong_parameters_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
