from pathlib import Path

import jax
import numpy as np
import pytest

from jaxar._fitting import programs

MAPS = Path("/proc/self/maps")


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
