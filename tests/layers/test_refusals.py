"""What does not go with a volatility or noise is refused by name, and stale values are told from rounded ones."""

import jax
import numpy as np
import pytest

import jaxar
from jaxar._cli.main import main
from jaxar._data.stale import without_stale
from jaxar._runtime.workers import Workers

RNG = np.random.default_rng(0)
Y = RNG.standard_t(5, 1000)
MODEL = jaxar.AR(0.0, [0.5], jaxar.Gaussian(1.0), volatility=jaxar.Volatility(0.9, 0.1))
STUDY = {"replications": 2, "lengths": 50, "models": {"phi": [0.5], "sigma2": 1}, "estimators": {"volatility": True}}
REFUSED = {
    "True or False": lambda: jaxar.fit(Y, volatility="garch"),
    "noise must be 'gaussian', 't' or None": lambda: jaxar.fit(Y, noise=True),
    "not 't-mixture'": lambda: jaxar.fit(Y, family="t-mixture", volatility=True),
    "no censored values": lambda: jaxar.fit(jaxar.Censored.floor(Y, -1), noise="t"),
    "pool takes no volatility": lambda: jaxar.fit([Y, Y], pool="phi", volatility=True),
    "is fitted by 'saem', not 'exact'": lambda: jaxar.fit(Y, family="gaussian", noise="gaussian", method="exact"),
    "'saem-paper' takes no volatility": lambda: jaxar.saem.run(jax.random.key(0), Y, volatility=True, paper=True),
    "order of at least 1": lambda: jaxar.fit(Y, 0, noise="t"),
    "lags of at most 100, not 168": lambda: jaxar.fit(Y, lags=[1, 168], volatility=True),
    "use random_walk=True": lambda: jaxar.select(Y, noise="t", transform="diff"),
    "and not 'noise.nu'": lambda: jaxar.fit(Y, noise="gaussian", fixed={"noise.nu": 4}),
    "between -1 and 1": lambda: jaxar.fit(Y, volatility=True, fixed={"volatility.persistence": 1}),
    "no volatility or noise$": lambda: jaxar.fit(Y, family="gaussian", init=MODEL),
    "use jaxar.log_likelihood": lambda: jaxar.log_density(MODEL, Y),
    "without censoring, volatility or noise": lambda: jaxar.log_likelihood(MODEL, Y, stationary=True),
    "must be a jaxar.Volatility": lambda: jaxar.AR(0.0, [], jaxar.Gaussian(1.0), volatility=True),
    "measure forecasts": lambda: jaxar.sweep(STUDY | {"measures": ["prediction_error"]}),
    "needs censored = 'limit' or 'gap'": lambda: jaxar.sweep(STUDY | {"gaps": {"kind": "none", "floor": 0}}),
    "a table of its parameters": lambda: jaxar.sweep(STUDY | {"models": STUDY["models"] | {"noise": "t"}}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_combination_that_cannot_work_is_refused_by_name(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        REFUSED[cause]()


def test_a_vector_model_takes_neither_flag(capsys):
    assert main(["fit", "--example", "--joint", "--volatility"]) != 0
    assert "--volatility is not for a vector model" in capsys.readouterr().err


def test_many_stale_zeros_or_a_halt_become_gaps():
    stale, halt = RNG.random(1000) < 0.15, (np.arange(1000) // 20) == 7
    for marks in (stale, halt):
        np.testing.assert_array_equal(np.isnan(without_stale(np.where(marks, 0, Y))), marks)
    np.testing.assert_array_equal(np.isnan(without_stale(100 + np.where(halt, 0, Y).cumsum())), halt)


def test_rounded_values_and_a_few_zeros_stay():
    for values in (np.round(Y), np.round(Y).cumsum(), np.where(np.arange(1000) % 25 == 3, 0, Y), np.zeros(9)):
        np.testing.assert_array_equal(without_stale(values), values)


@pytest.mark.parametrize("censored", [False, True])
def test_a_series_with_gaps_never_takes_the_steps_of_one_without(censored, monkeypatch):
    """The two have states of the same shapes, so only the program's identity can tell them apart."""
    program, identities = Workers.program, set()

    def noted(self, function, identity, *others):
        if identity.startswith("round"):
            identities.add(identity)
            raise InterruptedError
        return program(self, function, identity, *others)

    monkeypatch.setattr(Workers, "program", noted)
    for y in (Y[:200], np.where(np.arange(200) == 50, np.nan, Y[:200])):
        with pytest.raises(InterruptedError):
            jaxar.fit(jaxar.Censored.floor(y, -1.5) if censored else y, volatility=not censored)
    assert len(identities) == 2
