"""A first answer waits for tracing and compiling, which grow with the operations lowered. Each call has a budget.

A budget is about 5% over the count under JAX 0.10. A call that needs more should first look for a kernel that it
traces twice, or a loop that Python unrolls.
"""

import jax
import numpy as np
import pytest

import jaxar
from jaxar._runtime import programs

RNG = np.random.default_rng(0)
Y, Z = np.exp(0.1 * RNG.standard_t(4, (2, 200)).cumsum(1))
Y[RNG.random(200) < 0.1], Z[50:60] = np.nan, np.nan
LOW = jaxar.Censored.floor(Y, np.nanquantile(Y, 0.2))
KEY, MODEL = jax.random.key(0), jaxar.AR(0.0, [0.9], jaxar.StudentT(0.01, 4.0))
STUDY = {"replications": 200, "lengths": [200], "gaps": {"kind": "random", "fraction": 0.2}, "estimators": {"order": 2}}
STUDY["models"] = {"family": "t", "phi": [0.5, 0.2], "sigma2": 1, "nu": 3}


def use(fit):
    return str(fit), fit.impute(), fit.interval(0.95), fit.forecast(10).to_frame()


# The most programs, the most operations in all, and the call.
CALLS = {
    "plain": (4, 18_200, lambda: use(jaxar.fit(Y))),
    "seasons": (5, 40_800, lambda: use(jaxar.fit(Y, lags=[1, 7], trend=1, seasons={7: 1}))),
    "censored": (5, 42_400, lambda: use(jaxar.fit(LOW))),
    "censored fill": (5, 38_200, lambda: jaxar.fill(LOW)),
    "volatility": (5, 36_500, lambda: use(jaxar.fit(Y, volatility=True))),
    "vector": (6, 38_000, lambda: use(jaxar.fit_var(np.stack([Y, Z])))),
    "select": (7, 40_000, lambda: use(jaxar.select(Y).fit)),
    "sweep": (4, 22_400, lambda: jaxar.sweep(STUDY)),
}
GRADIENTS = {
    "likelihood": (5_600, lambda y: jax.grad(jaxar.log_likelihood)(MODEL, y, key=KEY)),
    "estimate": (28_200, jax.grad(lambda y: jaxar.saem.run(KEY, y, 1).model.phi[0])),
}


def operations(lowered):
    return lowered.as_text().count(" = ")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CALLS)
def test_a_first_call_keeps_to_its_budget(name, monkeypatch):
    (most_programs, most_operations, call), sizes, compile_ = CALLS[name], [], programs._compile
    monkeypatch.setenv("JAXAR_NO_CACHE", "1")
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "_compile", lambda *job: (sizes.append(operations(job[0])), compile_(*job)))
    call()
    assert 0 < len(sizes) <= most_programs
    assert sum(sizes) <= most_operations


@pytest.mark.parametrize("name", GRADIENTS)
def test_a_gradient_keeps_to_its_budget(name, monkeypatch):
    monkeypatch.delenv("JAXAR_PASSES")
    most_operations, gradient = GRADIENTS[name]
    with jax.enable_x64(False):
        assert operations(jax.jit(gradient).lower(Y)) <= most_operations
