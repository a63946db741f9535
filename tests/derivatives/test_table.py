"""Every pure function of a model and its data, for every kind of model, under `jit`, `vmap`, `jvp` and `grad`.

A function is cut down to a few numbers that depend on four moves. Forward derivatives must match central differences
of the mean over keys, and the reverse derivative must equal the forward one.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinds import EXACT, INGREDIENTS, KINDS, LENGTH, case
from scipy import stats

import jaxar
from jaxar import gibbs, posterior, saem
from jaxar._models.ar import flatten


def moments(key, one, options):
    return [part.sum() for part in posterior.moments(key, one.model, one.y, chains=4, **options)]


def sample(key, one, options):
    draws = posterior.sample(key, one.model, one.y, 8, chains=4, **options)
    return draws.mean(0).sum(), draws.var(0, ddof=1).sum()


def one_step(key, one, options):
    return [jnp.nansum(part) for part in posterior.one_step(key, one.model, one.y, **options)]


def log_density(key, one, options):
    return [jaxar.log_density(one.model, one.complete, **options)]


def log_likelihood(key, one, options):
    return [jaxar.log_likelihood(one.model, one.y, key=key, tolerance=0.5, **options)]


def simulate(key, one, options):
    return [jaxar.simulate(key, one.model, LENGTH, **{} if one.exog is None else {"exog": options["exog"]}).mean()]


def chain(key, one, options):
    state = gibbs.init(key, one.model, one.y, **options)
    state, _ = gibbs.step(jax.random.fold_in(key, 1), state, one.model, swap=False)
    return jnp.nansum(state.series), flatten(saem.maximize(saem.statistics(state))[0]).sum()


FUNCTIONS = {
    "posterior.moments": moments,
    "posterior.sample": sample,
    "posterior.one_step": one_step,
    "log_density": log_density,
    "log_likelihood": log_likelihood,
    "simulate": simulate,
    "gibbs.step": chain,
}
# Random variates are single precision, and two programs may round them differently.
SINGLE = 100 * np.finfo(np.float32).eps
# A draw of a component's label has no path to follow, and nor has the choice to accept a volatility.
PATH_ONLY = {("simulate", "mixture"), ("gibbs.step", "mixture"), ("gibbs.step", "layers")}


def of_moves(name, kind):
    still = case(kind, jnp.zeros(4))
    layout = (jaxar.var if "vector" in kind else jaxar).layout_of(still.y, lags=still.model.lags)

    def function(moves, key):
        one = case(kind, moves)
        options = {"layout": layout, "exog": None if one.exog is None else one.exog[:LENGTH]}
        return jnp.stack(FUNCTIONS[name](key, one, options))

    return function


def check(function, exact, unbiased=True, keys=8):
    keys, still = jax.random.split(jax.random.key(0), 2 if exact else keys), jnp.zeros(len(INGREDIENTS))

    @jax.jit
    def forward(moves, axis):
        return jax.vmap(lambda key: jax.jvp(lambda moves: function(moves, key), (moves,), (axis,)))(keys)

    step, slopes = 1e-3 if exact else 0.1, []
    for axis, ingredient in zip(jnp.eye(len(still)), INGREDIENTS, strict=True):
        (low, before), (_, slope), (high, after) = (forward(side * step * axis, axis) for side in (-1, 0, 1))
        # Simpson's rule takes out the error in the step's square. What it leaves is smaller by about that square.
        bend = (before - 2 * slope + after) / 6
        misses = np.asarray((high - low) / (2 * step) - slope - bend)
        error = 0 if exact else stats.t.isf(1e-5, len(keys) - 1) * misses.std(0, ddof=1) / len(keys) ** 0.5
        allowed = error + step * np.abs(bend).mean(0) + (1e-8 if exact else SINGLE) * (1 + np.abs(slope).mean(0))
        assert np.isfinite(misses).all(), ingredient
        assert not unbiased or (np.abs(misses.mean(0)) <= allowed).all(), (ingredient, slope.mean(0), misses.mean(0))
        slopes.append(slope.sum())
    reverse = jax.jit(jax.grad(lambda moves: jax.vmap(function)(jnp.tile(moves, (len(keys), 1)), keys).sum()))(still)
    np.testing.assert_allclose(reverse, slopes, atol=(1e-9 if exact else SINGLE) * np.abs(reverse).max())
    assert np.abs(reverse).max() > 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_modes_match_differences(name, kind):
    if (name, kind) == ("log_density", "layers"):
        with pytest.raises(ValueError, match="hides something"):
            of_moves(name, kind)(jnp.zeros(4), None)
        return
    check(
        of_moves(name, kind),
        name == "log_density" or (kind in EXACT and name != "gibbs.step"),
        (name, kind) not in PATH_ONLY,
    )


def test_the_manual_shows_this_table():
    page = (Path(__file__).parents[2] / "docs/differentiable.md").read_text()
    header, *rows = re.findall(r"^\| (?:function|`[a-z_.]+`).*", page, re.MULTILINE)
    assert [cell.strip() for cell in header.strip("|").split("|")][1:] == list(KINDS)
    assert [row.split("`")[1] for row in rows][: len(FUNCTIONS)] == list(FUNCTIONS)
