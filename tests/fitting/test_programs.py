from pathlib import Path

import jax
import numpy as np
import pytest

from jaxar._fitting import programs
from jaxar._gaps.passes import over_rows

MAPS = Path("/proc/self/maps")


def test_a_program_is_traced_once_whether_or_not_it_was_expected():
    traces = []

    def doubled(parts):
        traces.append(parts["x"].shape)
        return {"twice": 2 * parts["x"]}

    program = programs.Program(doubled, "doubled", (jax.devices()[0],))
    assert program.expect({"x": jax.ShapeDtypeStruct((3,), np.dtype(float))})["twice"].shape == (3,)
    for size in (3, 3, 2, 2):
        assert program({"x": np.ones(size)})["twice"].tolist() == [2] * size
    assert traces == [(3,), (2,)]


@pytest.mark.parametrize("reverse", [False, True])
def test_a_whole_pass_may_hold_sums_large_enough_for_a_library(reverse):
    def step(total, row):
        total += (row * row).sum(1)
        return total, total

    def running(rows):
        return over_rows(step, jax.numpy.zeros(rows.shape[1]), rows, reverse=reverse)[1]

    rows, direction = np.random.default_rng(0).normal(size=(200, 5, 24, 24)), -1 if reverse else 1
    program = programs.Program(jax.vmap(running), "running", (jax.devices()[0],), whole_passes=True)
    expected = np.square(rows).sum(3)[:, ::direction].cumsum(1)[:, ::direction]
    np.testing.assert_allclose(program(rows), expected, rtol=1e-12)


@pytest.mark.skipif(not MAPS.exists(), reason="the limit on memory maps is Linux's")
def test_compiled_code_is_dropped_before_memory_maps_run_out():
    def maps():
        return MAPS.read_bytes().count(b"\n")

    program = programs.Program(lambda x: jax.numpy.sort(x).cumsum(), "example", (jax.devices()[0],))
    for size in range(2, 12):
        program(np.ones(size)).block_until_ready()
    before = maps()
    programs.make_room(share=0)
    assert maps() < before
    assert program(np.ones(3)).tolist() == [1, 2, 3]
