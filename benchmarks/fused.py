"""What one Pallas kernel would gain on a GPU, for the two passes that draw the missing values given their weights.

python benchmarks/fused.py

The kernel gives each chain a thread, and holds the message between rows in registers. It uses Pallas's Triton backend,
which JAX has deprecated, so the package does without it. Elsewhere than on a GPU it is interpreted, and only checked.
"""

import itertools
import timeit
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peers
from jax.experimental import pallas
from jax.experimental.pallas import triton

from jaxar._engines.common import passes
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Rows

THREADS = 128
ON_GPU = jax.default_backend() == "gpu"
# The order, rows and chains of a chunk of workloads A and C.
SHAPES = ((1, 64, 65_536), (3, 384, 8192)) if ON_GPU else ((1, 16, THREADS), (3, 16, THREADS))


def kernel(phi, missing, precision, residuals, normals, gains, fill) -> None:  # noqa: ANN001
    """`banded.eliminate` and then `banded.draw`, written out in scalars. Each argument has the chains last."""
    (order, _), rows, zero = phi.shape, fill.shape[0], jnp.zeros(THREADS, fill.dtype)
    phi, lags = [phi[lag] for lag in range(order)], range(order)

    def backward(number: jax.Array, message: tuple[list, list]) -> tuple[list, list]:
        row, pull = rows - 1 - number, [*message[1], zero]
        matrix = [[*line, zero] for line in message[0]] + [[zero] * (order + 1)]
        weight, residual, absent = precision[row], residuals[row], missing[row] > 0
        future, coupling = jnp.maximum(matrix[0][0], 0), matrix[0][1:]
        variance = jnp.where(absent, 1 / (weight + future), 0)
        share = weight * variance
        kept, offset = jnp.where(absent, share * future, weight), variance * pull[0] - share * residual
        gain = [share * phi[lag] - variance * coupling[lag] for lag in lags]
        fill[row] = offset + jnp.sqrt(variance) * normals[row]
        for lag in lags:
            gains[lag, row] = gain[lag]
        leans = [kept * phi[lag] + share * coupling[lag] for lag in lags]
        return (
            [[matrix[i + 1][j + 1] + coupling[i] * gain[j] + phi[i] * leans[j] for j in lags] for i in lags],
            [pull[i + 1] - coupling[i] * offset + phi[i] * (kept * residual + share * pull[0]) for i in lags],
        )

    def forward(row: jax.Array, before: list) -> list:
        fill[row] = value = fill[row] + sum(gains[lag, row] * before[lag] for lag in lags)
        return [value, *before[:-1]]

    jax.lax.fori_loop(0, rows, backward, ([[zero] * order] * order, [zero] * order))
    jax.lax.fori_loop(0, rows, forward, [zero] * order)


def fused(phi: jax.Array, missing: jax.Array, *columns: jax.Array) -> jax.Array:
    """The draws of all chains. Its arguments have the chains first, as the package's do, so it transposes them."""

    def block(*shape: int) -> pallas.BlockSpec:
        return pallas.BlockSpec((*shape, THREADS), lambda place: (*[0] * len(shape), place))

    (chains, rows), order = missing.shape, phi.shape[1]
    return pallas.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct((*shape, chains), phi.dtype) for shape in ((order, rows), (rows,))],
        grid=(chains // THREADS,),
        in_specs=[block(order), *[block(rows)] * 4],
        out_specs=[block(order, rows), block(rows)],
        compiler_params=triton.CompilerParams(num_warps=THREADS // 32),
        interpret=not ON_GPU,
    )(phi.T, missing.T.astype(jnp.int8), *(column.T for column in columns))[1].T


def composed(path: passes.Path, *arguments: jax.Array) -> jax.Array:
    """The kernel's draws, made by the package's own passes."""

    def chain(phi: jax.Array, missing: jax.Array, precision: jax.Array, residuals: jax.Array, normals: jax.Array):  # noqa: ANN202
        rows = Rows(None, missing, jnp.ones_like(missing), None, None, None, None)
        return banded.draw(banded.eliminate(phi, rows, precision, residuals)[0], normals)

    with passes.taking(path):
        return jax.vmap(chain)(*arguments)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(jax.devices()[0].device_kind, "beside", peers.machine())
    ways = {"serial": partial(composed, "serial"), "parallel": partial(composed, "parallel"), "Pallas": fused}
    peers.header("order", "rows", "chains", "precision", *ways, "largest difference")
    for (order, rows, chains), dtype in itertools.product(SHAPES, ("float64", "float32")):
        rng, size = np.random.default_rng(0), (chains, rows)
        phi, *columns = rng.uniform(0, 0.3, (chains, order)), rng.gamma(2, size=size), *rng.normal(size=(2, *size))
        arguments = jnp.array(phi, dtype), jnp.array(rng.random(size) < 0.4), *jnp.array(columns, dtype)
        calls = [partial(jax.jit(way), *arguments) for way in ways.values()]
        difference = np.ptp([call() for call in calls], axis=0).max()
        times = [
            min(timeit.repeat(lambda call=call: call().block_until_ready(), number=1, repeat=20)) for call in calls
        ]
        peers.row(order, rows, chains, dtype, *(f"{time * 1e3:.2f} ms" for time in times), f"{difference:.0e}")
