"""What only an accelerator does, run on a CPU that poses as one, against what a CPU does."""

import pickle
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxar
from jaxar._models.ar import flatten
from jaxar._results.quantiles import by_halving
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
