"""The pure functions on censored series."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import signal, stats

import jaxar
from jaxar import Censored, Status
from jaxar._models.ar import every_lag, flatten


def walk(model, y, steps, series=None):
    layout = jaxar.layout_of(y, lags=model.lags)

    def one(key, y, series):
        keys = jax.random.split(key, steps + 1)
        state = jaxar.gibbs.init(keys[0], model, y, series=series, layout=layout)
        return jax.lax.scan(lambda state, key: jaxar.gibbs.step(key, state, model), state, keys[1:])[0].series

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), len(y.lower)), y, series))


@pytest.mark.parametrize(
    ("model", "step"),
    [
        (jaxar.AR(0.0, [1.2, -0.3], jaxar.StudentT(0.5, 2.5)), np.nan),
        (jaxar.AR(0.0, [0.7, 0.25], jaxar.Gaussian(0.5), lags=[1, 9]), 3.0),
    ],
    ids=["t", "rounded, with skipped lags"],
)
def test_the_kernel_preserves_the_joint_distribution(model, step):
    """Geweke's test: if the kernel is right, the innovations of a series from the model keep their law."""
    rng, phi, family, length = np.random.default_rng(1), every_lag(model), model.innovations, 16
    law = stats.t(family.nu, scale=0.5**0.5) if family.has_latents else stats.norm(scale=0.5**0.5)
    full = np.pad(signal.lfilter([1], np.r_[1, -phi], law.rvs((10_000, length), rng)), ((0, 0), (len(phi), 0)))
    later = np.where(np.arange(full.shape[1]) < len(phi), np.nan, 1)
    floor = np.linspace(-2, 0.5, len(later)) * later
    seen = np.fmin(np.fmax(full, floor), 2 * later)
    seen = np.where(np.isnan(step * later), seen, np.round(seen / step) * step)
    seen[:, [-9, -8, -3]] = np.nan
    y = Censored.ceiling(Censored.floor(Censored.rounded(seen, step * later), floor), 2 * later)

    series = walk(model, y, 6, full)

    exact = y.lower == y.upper
    assert (series[exact] == full[exact]).all()
    assert (series[~exact] != full[~exact]).mean() > 0.999
    assert not ((series < y.lower - 1e-12) | (series > y.upper + 1e-12)).any()
    uniform = law.cdf(oracles.innovations(0.0, phi, series))
    assert min(stats.kstest(column, "uniform").pvalue for column in uniform.T) > 1e-5
    for scores in (uniform - 0.5, np.abs(uniform - 0.5) - 0.25):
        first, second = np.triu_indices(length, 1)
        oracles.assert_mean(scores[:, first] * scores[:, second], 0)


def test_a_long_run_leaves_its_limit_within_a_few_sweeps():
    model, y = jaxar.AR(0.0, [0.99], jaxar.Gaussian(1.0)), np.tile(np.r_[-1, np.zeros(100), -1], (500, 1))
    y = Censored.ceiling(y, 0)
    _, nodes, chances = oracles.censored_ar1(model, y.lower[0], y.upper[0], 200)
    means = np.array([a @ b for a, b in zip(nodes, chances, strict=True)])
    oracles.assert_mean(walk(model, y, 40)[:, 10::20], means[10::20], resolves=1)


def test_likelihood_and_its_derivatives_in_the_model_and_the_bounds():
    _, y = oracles.simulate(2, 40, 0.0, (0.7,), 1.0, 3.0)
    later, at = np.arange(40) > 0, np.array([0.1, 0.6, 1.2, 4.0, -0.5, 0.8])

    def case(own):
        xp, half, under = own.__array_namespace__(), own[5] * (y > 1) * later / 2, (y < -0.5) & later
        lower, upper = xp.where(under, -np.inf, y - half), xp.where(under, own[4], y + half)
        return oracles.t_model(own[:4]), lower, upper

    def ours(own, key):
        model, *bounds = case(own)
        return jaxar.log_likelihood(model, Censored(*bounds), key=key, tolerance=0.1)

    def exact(own):
        return oracles.censored_ar1(*case(own))[0]

    keys = jax.random.split(jax.random.key(0), 24)
    values, slopes = jax.jit(lambda: jax.lax.map(lambda key: jax.value_and_grad(ours)(jnp.array(at), key), keys))()
    oracles.assert_mean(values, exact(at), resolves=0.1)
    oracles.assert_mean(
        slopes, [(exact(at + move) - exact(at - move)) / 2e-5 for move in 1e-5 * np.eye(6)], resolves=0.4
    )


def test_far_tails_in_single_precision_and_bad_bounds():
    y = np.tile(oracles.simulate(3, 120, 0.0, (0.5,), 1.0, None, 0.0)[0].astype(np.float32), (4, 1))
    lower, upper = y.copy(), y.copy()
    lower[0, [40, 80]], upper[0, [40, 80]] = [35, -np.inf], [np.inf, -35]
    lower[1, 7], lower[2], upper[3, 7] = upper[1, 7] + 1, -np.inf, np.nan
    model, key = jaxar.AR(0.0, [0.5], jaxar.Gaussian(1.0)), jax.random.key(0)

    def results(y):
        found = jaxar.saem.run(key, y, family="gaussian", fixed={"sigma2": 1.0})
        series = jaxar.gibbs.step(key, jaxar.gibbs.init(key, model, y), model)[0].series
        return found.status, flatten(found.model), series, jaxar.log_likelihood(model, y, tolerance=1.0)

    with jax.enable_x64(False):
        status, estimate, series, value = jax.jit(jax.vmap(results))(Censored(lower, upper))
    assert status.tolist() == [Status.CONVERGED, Status.BOUNDS_CROSSED, Status.ALL_CENSORED, Status.BOUNDS_CROSSED]
    assert estimate.dtype == series.dtype == value.dtype == jnp.float32
    assert np.isfinite(estimate[0]).all()
    assert np.isnan(estimate[1:]).all()
    assert 35 <= series[0, 40] < 35.5
    assert -35.5 < series[0, 80] <= -35
    # Each of the two values is normal given its neighbours.
    whole, exact = y[0].astype(float), 0.0
    for time, sign in ((40, 1), (80, -1)):
        whole[time] = 0.4 * (whole[time - 1] + whole[time + 1])
        exact += stats.norm.logsf(35, sign * whole[time], 0.8**0.5) - stats.norm.logpdf(0, scale=0.8**0.5)
    assert value[0] == pytest.approx(exact + stats.norm.logpdf(oracles.innovations(0, [0.5], whole)).sum(), abs=0.2)


def test_what_takes_no_bounds_says_so():
    y, key = Censored.floor(np.sin(np.arange(50.0)), 0), jax.random.key(0)
    for call in (jaxar.em.run, jaxar.exact.run, jaxar.ratio.run, lambda y: jaxar.saem.run(key, y, paper=True)):
        with pytest.raises((ValueError, TypeError), match="censored"):
            call(y)
    with pytest.raises(ValueError, match="layouts of their own"):
        jaxar.saem.run(key, y, layout=jaxar.layout_of(y.upper))
    with pytest.raises(ValueError, match="at position 1, the lower bound 3 is above the upper bound 2"):
        jaxar.saem.run(key, Censored(np.array([1, 3.0]), np.array([1, 2.0])))
