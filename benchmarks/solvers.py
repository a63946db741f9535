"""Our solvers beside those of libraries: python benchmarks/solvers.py [CASE...]

It needs Lineax and Optimistix. Each variant puts a library's solver in the place of ours, and is timed as in
`internals.py`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from internals import Case, fitting, main
from scipy import signal

import jaxar
from jaxar._engines.common import sums
from jaxar._engines.wide import iterative
from jaxar._estimators import exact, lbfgs
from jaxar._results import quantiles


def scipy_roots() -> None:
    def roots(miss: Callable, low: np.ndarray, high: np.ndarray, guess: float) -> np.ndarray:
        from scipy.optimize.elementwise import find_root

        def at_columns(at: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return miss(at, np.isin(np.arange(len(low)), columns)).clip(-40, 40)

        found = find_root(at_columns, (low, high), args=(np.arange(len(low)),), tolerances={"fatol": 1e-6})
        return np.where(high > low, found.x, low)

    def through(heights: np.ndarray, stencil: np.ndarray, level: float) -> np.ndarray:
        from scipy.optimize.elementwise import find_root

        def miss(at: np.ndarray, *known: np.ndarray) -> np.ndarray:
            return neville(stencil.reshape(-1, *[1] * at.ndim), np.stack(known), at) - level

        return find_root(miss, (stencil.min(), stencil.max()), args=tuple(heights), tolerances={"xatol": 1e-7}).x

    neville, quantiles._roots, sums._through = sums._through, roots, through


def lineax_cg() -> None:
    import lineax as lx

    def descend(multiply: Callable, preconditioned: Callable, pull: jax.Array, allowed: Any) -> jax.Array:
        operator, inverse = (
            lx.FunctionLinearOperator(function, jax.eval_shape(lambda: pull), lx.positive_semidefinite_tag)
            for function in (multiply, preconditioned)
        )
        # Lineax cannot stop on the preconditioned residual. The plain one stands in, as innovations are near 1 here.
        rtol, atol = (1e-11, 1e-11) if allowed is None else (0.0, jnp.sqrt(allowed))
        solver = lx.CG(rtol, atol, norm=lambda values: jnp.linalg.norm(values), stabilise_every=None, max_steps=5000)
        return solver.compute(solver.init(operator, {}), pull, {"preconditioner": inverse})[0]

    iterative._conjugate_gradients = descend


def optimistix_search() -> None:
    """Put Optimistix's line search in the place of ours, among our directions and our tests of convergence."""
    import optimistix as optx

    search = optx.BacktrackingArmijo(slope=lbfgs._DECREASE)

    def judged(line: Any, before: jax.Array, value: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        start, end = optx.FunctionInfo.EvalGrad(before, line.slope), optx.FunctionInfo.Eval(value)
        _, lower, *_ = search.step(jnp.array(False), 0 * line.length, line.length, start, end, search.init(0, start))
        return lower, jnp.array(True)

    lbfgs._wolfe = judged


def optimistix_lbfgs() -> None:
    """Put Optimistix's whole descent in the place of ours, along the axes of the start."""
    import optimistix as optx

    def minimize(objective: Callable, axes_at: Callable, start: jax.Array, **limits: Any) -> lbfgs.Minimum:
        axes, most = axes_at(start), limits["iterations"]
        solver = optx.LBFGS(0.0, 1e-3, history_length=2 * start.size + 2)

        def along(move: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return objective(start + axes @ move)

        def step(carry: tuple) -> tuple:
            return carry[0] + 1, *solver.step(along, carry[1], None, {}, carry[2], frozenset())[:2]

        def going(carry: tuple) -> jax.Array:
            return ~carry[2].terminate & (carry[0] < most) & jnp.isfinite(start).all()

        # Under `optx.minimise` the program fails with its count of arguments, so the solver is stepped here.
        state = solver.init(along, 0 * start, None, {}, *jax.eval_shape(objective, start), frozenset())
        moving, fixed = eqx.partition((jnp.array(0), 0 * start, state), eqx.is_array)
        steps, move, state = jax.lax.while_loop(
            lambda carry: going(eqx.combine(carry, fixed)),
            lambda carry: eqx.filter(step(eqx.combine(carry, fixed)), eqx.is_array),
            moving,
        )
        value, trace = jnp.where(steps > 0, state.f_info.f, jnp.inf), jnp.tile(state.aux, (most + 1, 1))
        return lbfgs.Minimum(start + axes @ move, value, state.terminate, steps, trace)

    exact.minimize = minimize


def mixtures() -> Callable[[], np.ndarray]:
    rng = np.random.default_rng(0)
    law = quantiles.Mixture(rng.normal(size=(256, 200)), rng.gamma(1.25, 0.8, (256, 200)) ** -0.5)
    return lambda: np.stack([law.quantile(0.025), law.quantile(0.975)])


def forecasts() -> Callable[[], np.ndarray]:
    weights, nu = np.tile(0.5 ** np.arange(10), (1000, 1)), np.linspace(2, 8, 1000)
    return lambda: sums.running_quantiles(weights, nu, [0.025, 0.975])


def long_lags() -> Callable[[], np.ndarray]:
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], np.convolve([1, -0.8], np.r_[1, np.zeros(199), -0.6]), rng.standard_t(4, 20_000))
    y[rng.random(len(y)) < 0.1] = np.nan
    return lambda: jaxar.fit(y, lags=[1, 200, 201]).model.phi


def sparse() -> Callable[[], np.ndarray]:
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], np.poly([0.98, 0.9j, -0.9j]).real, rng.normal(size=(16, 500)))
    y[rng.random(y.shape) < 0.7] = np.nan
    return lambda: jaxar.fit(y, 3, family="gaussian").model.phi


VARIANTS = {
    "SciPy": scipy_roots,
    "Lineax": lineax_cg,
    "Optimistix's search": optimistix_search,
    "Optimistix's L-BFGS": optimistix_lbfgs,
}
CASES = {
    "mixtures": Case(mixtures, ["SciPy"], 3),
    "forecasts": Case(forecasts, ["SciPy"], 3),
    "lags": Case(long_lags, ["Lineax"], 10),
    "D": Case(fitting("D", 1000), ["Optimistix's search", "Optimistix's L-BFGS"], 12),
    "sparse": Case(sparse, ["Optimistix's search", "Optimistix's L-BFGS"], 5),
}

if __name__ == "__main__":
    main(CASES, VARIANTS)
