"""What only an accelerator does, run on a CPU that poses as one, against what a CPU does."""

import pickle
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxar
from jaxar._engines.common import sums
from jaxar._engines.packed import markov
from jaxar._models.ar import flatten
from jaxar._results.quantiles import Mixture, by_halving, mean_and_quantiles
from jaxar._runtime import settle
from jaxar._runtime.compiler import Effort
from jaxar._runtime.programs import Program
from jaxar._runtime.workers import Workers

_rng = np.random.default_rng(0)
Y = signal.lfilter([1], [1, -0.6], _rng.standard_t(3, (16, 80)))
Y[:, 2:-1][_rng.random((16, 77)) < np.linspace(0, 0.5, 16)[:, None]] = np.nan


def test_halving_finds_the_quantiles_of_a_mixture_with_heavy_tails():
    rng = np.random.default_rng(0)
    means, scales = rng.standard_cauchy((200, 5)), np.abs(rng.standard_cauchy((200, 5))) ** 2
    for level in (0.001, 0.5, 0.9):
        found = np.asarray(by_halving(means, scales, jnp.array(level)))
        np.testing.assert_allclose(stats.norm.cdf(found, means, scales).mean(0), level, rtol=1e-6)


@pytest.mark.parametrize("family", ["t", "gaussian"])
def test_estimates_fills_and_intervals_are_a_cpus(family, monkeypatch):
    fit = jaxar.fit(Y, family=family)
    errors, wanted = flatten(fit.standard_errors()), (fit.impute(), *fit.interval(0.9))
    monkeypatch.setattr(Workers, "on_cpu", False)
    monkeypatch.setattr(settle, "_is_wide", lambda _, size: size >= 16)
    # Chunks of another width round the single-precision draws differently. SAEM itself is good to 0.05.
    assert np.nanmax(np.abs(flatten(jaxar.fit(Y, family=family).model) - flatten(fit.model)) / errors) < 1e-3
    again = pickle.loads(pickle.dumps(fit))
    for found, expected in zip((again.impute(), *again.interval(0.9)), wanted, strict=True):
        # A CPU's search for a quantile ends with one secant step from a miss of up to 1e-4.
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("series", "asked", "way"), [(512, None, "parallel"), (4096, None, "unrolled"), (4096, "parallel", "parallel")]
)
def test_a_wide_chunk_takes_the_serial_passes(series, asked, way):
    program = Program(abs, "abs", (SimpleNamespace(platform="gpu"),), Effort.FULL, chains=8, path=asked)
    assert program._way((((series, 2), np.uint32),)) == way


def test_halving_finds_the_mean_and_the_quantiles_within_bounds():
    rng = np.random.default_rng(0)
    means, scales = 3 * rng.normal(size=(20, 4)), rng.gamma(2, size=(20, 4))
    bounds = np.array([[-np.inf, 20, -0.5, -np.inf], [0, np.inf, 0.1, np.inf]])
    law = stats.truncnorm(*((bounds[:, None] - means) / scales), means, scales)
    mean, *quantiles = np.asarray(mean_and_quantiles(means, scales, jnp.array([0.01, 0.7]), jnp.asarray(bounds)))
    np.testing.assert_allclose(mean, law.mean().mean(0), atol=1e-6)
    np.testing.assert_allclose([law.cdf(found).mean(0) for found in quantiles], [[0.01] * 4, [0.7] * 4], rtol=1e-6)


def _not_on_the_host(*_):
    pytest.fail("NumPy finished it")


def test_the_quadrature_of_an_accelerator_is_the_hosts(monkeypatch):
    def results(fit):
        return (
            fit.log_likelihood(),
            flatten(fit.standard_errors()),
            *fit.apply(np.nan_to_num(Y)).forecast(3).interval(0.9),
        )

    y = np.hstack([Y, Y[::-1]])
    # Only this gap is too long for an accelerator.
    y[3, 20:90], y[4, :3], y[5, -9:] = np.nan, np.nan, np.nan
    fit, on_host = jaxar.fit(y), []
    again, wanted = pickle.loads(pickle.dumps(fit)), results(fit)
    monkeypatch.setattr(Workers, "on_cpu", False)
    monkeypatch.setattr(sums, "running_quantiles", _not_on_the_host)
    monkeypatch.setattr(
        markov, "_standard", lambda y, rest, own=markov._standard: on_host.append(len(y)) or own(y, rest)
    )
    for found, expected in zip(results(again), wanted, strict=True):
        # The curvature is a second difference, over 1e-3, of laws that are good to 1e-8 or better.
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert on_host == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: jaxar.fit(jaxar.Censored.floor(Y[5], -0.5)), lambda: jaxar.fit_var(Y[4:6], family="gaussian", trend=1)],
    ids=["censored", "vector"],
)
def test_censored_and_vector_intervals_are_finished_on_the_device(make, monkeypatch):
    def results(fit):
        return fit.impute(), *fit.interval(0.9, parameter_uncertainty=isinstance(fit, jaxar.VarFit))

    fit = make()
    again, wanted = pickle.loads(pickle.dumps(fit)), results(fit)
    monkeypatch.setattr(Workers, "on_cpu", False)
    monkeypatch.setattr(Mixture, "quantile", _not_on_the_host)
    np.testing.assert_allclose(results(again), wanted, atol=1e-4)
