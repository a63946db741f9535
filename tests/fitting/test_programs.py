from pathlib import Path

import jax
import numpy as np
import pytest

from jaxar._fitting import programs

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
