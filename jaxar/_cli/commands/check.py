"""`jaxar check`."""

import contextlib
import os
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxar
from jaxar._cli import output
from jaxar._cli.messages import Exit, say
from jaxar._engines.common.passes import VARIABLE
from jaxar._models.ar import flatten

_LENGTH, _MISSING = 400, 0.2
_COMPARED = 16
_ALLOWED = 0.15


@contextlib.contextmanager
def _with_passes(passes: str) -> Iterator[None]:
    before, os.environ[VARIABLE] = os.environ.get(VARIABLE), passes
    try:
        yield
    finally:
        del os.environ[VARIABLE]
        if before is not None:
            os.environ[VARIABLE] = before


def _simulated(order: int, count: int) -> np.ndarray:
    model = jaxar.AR(1.0, 0.5 ** np.arange(1, order + 1), jaxar.StudentT(0.01, 2.5))

    def one(keys: jax.Array) -> jax.Array:
        return jaxar.delete_at_random(keys[0], jaxar.simulate(keys[1], model, _LENGTH), _MISSING)

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), (count, 2))), float)


def _on_a_cpu(y: np.ndarray, order: int) -> np.ndarray:
    """Each series' SAEM estimates on a CPU, in float64 and with a fifth of the usual Monte Carlo error."""
    layout = jaxar.layout_of(y, order)
    with _with_passes("serial"), jax.enable_x64(True), jax.default_device("cpu"):
        run = jax.vmap(lambda key, row: jaxar.saem.run(key, row, order, tolerance=0.01, layout=layout).model)
        return np.asarray(flatten(jax.jit(run)(jax.random.split(jax.random.key(1), len(y)), y)))


def _rows(order: int, count: int, dtype: str | None) -> Iterator[dict]:
    y = _simulated(order, count)
    wanted, errors = _on_a_cpu(y[:_COMPARED], order), None
    for passes in ("serial", "parallel"):
        with _with_passes(passes):
            marks, fits = [time.perf_counter()], []
            for _ in range(2):
                fits.append(jaxar.fit(y, order, dtype=dtype))
                marks.append(time.perf_counter())
            errors = flatten(jaxar.fit(y[:_COMPARED], order).standard_errors()) if errors is None else errors
        distances = np.nanmax(np.abs(flatten(fits[1].model)[:_COMPARED] - wanted) / errors, axis=1)
        yield {
            "order": order,
            "passes": passes,
            "first call, s": marks[1] - marks[0],
            "warm, ms a series": (marks[2] - marks[1]) / count * 1e3,
            "converged": np.mean(fits[1].converged),
            "distance": np.median(distances),
        }


def run(args: Namespace) -> int:
    devices = jax.local_devices()
    output.print_text(f"{len(devices)} of {devices[0].device_kind}, JAX {jax.__version__}, {args.series:,} series")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxar.FitWarning)
        table = pd.DataFrame([row for order in args.order or (1, 3) for row in _rows(order, args.series, args.dtype)])
    output.print_text(table.to_string(index=False, float_format=lambda value: f"{value:.3g}"))
    if not np.all((table["distance"] < _ALLOWED) & (table["converged"] > 0.9)):
        say("error", f"Some fits failed, or lie over {_ALLOWED} standard errors from a CPU's. Do not rely on them.")
        return Exit.SOME_FAILED
    output.print_text(f"The estimates lie within {_ALLOWED} standard errors of a CPU's, as they should.")
    return Exit.DONE
