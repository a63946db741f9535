"""What one series says of its parameters, in terms that can be summed over series that share some of them.

Each function takes the parameters as `flatten` gives them, in the user's units. It gives a score and a curvature in the
series' own coordinates, and the Jacobian of the parameters in those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.common.algebra import Vector
from jaxar._engines.common.chart import Chart
from jaxar._engines.common.coordinates import moved
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import screen, unless_straight
from jaxar._estimators import gibbs
from jaxar._estimators.parts import statistics
from jaxar._estimators.saem import SAEM
from jaxar._estimators.solver import ROUND
from jaxar._models.ar import flatten, unflatten
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec


class Slopes(NamedTuple):
    """They are arrays of JAX for one series, and of NumPy with a first axis for many."""

    score: Float[Any, "*series coordinates"]
    curvature: Float[Any, "*series coordinates coordinates"]
    jacobian: Float[Any, "*series parameters coordinates"]
    status: Integer[Any, " *series"]


def sweep(
    solver: SAEM,
    engine: Any,
    key: PRNGKeyArray,
    seen: Observations,
    spec: Spec,
    parameters: Vector,
    sweeps: Array,
    *held: Array,
) -> tuple[Array, ...]:
    """One E-step: the `Slopes`, and then what the next call is to be given as `held`. The first takes `blanks`."""
    problem = engine.problem(seen, spec)
    model = problem.constrain(problem.units.model(unflatten(parameters, spec.blank())))
    fresh = _fresh(solver, engine, key, problem, model)
    kept = jax.tree.unflatten(jax.tree.structure(fresh), held)
    earlier, chain, memo = jax.tree.map(lambda new, old: jnp.where(sweeps == 0, new, old), fresh, kept)
    chains = gibbs.Chains(engine, problem, earlier, chain, memo, sweeps)
    chains, _ = gibbs.step(key, chains, model, swap=sweeps % ROUND == 0)
    found = statistics(chains)
    jacobian = jax.jacfwd(lambda step: flatten(problem.report(moved(model, step))))(0 * found.score)
    slopes = Slopes(
        found.score,
        found.curvature,
        jacobian,
        unless_straight(seen, spec.order, problem.diagnose(model, problem.status)),
    )
    return *slopes, *jax.tree.leaves((model, chains.chain, chains.memo))


def _fresh(solver: SAEM, engine: Any, key: PRNGKeyArray, problem: Any, model: Any) -> tuple:
    chain = solver.new_chains(Noise.of(key).fold(0), engine, problem, model, None)
    return model, chain, engine.blank(problem, model)[0]


def blanks(
    solver: SAEM, engine: Any, key: PRNGKeyArray, seen: Observations, spec: Spec, parameters: Vector
) -> list[Array]:
    """Arrays with the shapes of what `sweep` holds between calls."""
    problem = engine.problem(seen, spec)
    return jax.tree.leaves(
        _fresh(solver, engine, key, problem, problem.units.model(unflatten(parameters, spec.blank())))
    )


def exactly(
    engine: Any, key: PRNGKeyArray, seen: Observations, spec: Spec, parameters: Vector, _: Array
) -> tuple[Array, ...]:
    """The `Slopes` of a Gaussian likelihood, which needs no draws."""
    chart = Chart.of(unflatten(parameters, spec.blank()), seen, spec)
    height, origin = engine.objective(chart, key, seen, spec), 0 * parameters
    score = jax.grad(lambda step: height(step, seen, spec))(origin)
    jacobian = jax.jacfwd(lambda step: flatten(chart.model(step, spec)))(origin)
    status = screen(seen.values, spec.least_observations() + spec.order * (seen.times is None))
    return tuple(
        Slopes(
            score, engine.information(chart, key, seen, spec, None), jacobian, unless_straight(seen, spec.order, status)
        )
    )
