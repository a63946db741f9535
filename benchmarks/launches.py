"""The kernels that SAEM and the exact filter launch in sequence on an NVIDIA A100. It needs no GPU, and times nothing.

pip install nvidia-cuda-nvcc jax-cuda13-plugin jax-cuda13-pjrt    # the last two at JAX's version
JAX_PLATFORMS=cpu python benchmarks/launches.py
"""

import re

import jax
import numpy as np
import peers
from jax.experimental import topologies
from workloads import WORKLOADS, Workload

import jaxar
from jaxar._engines.common import passes
from jaxar._engines.stationary import stationary
from jaxar._engines.stationary.schedule import Plan

BATCH = 4096
PATHS = ("parallel", "unrolled", "serial")
LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
}
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def a100() -> jax.sharding.Sharding:
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    device = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} {device}'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


def depth(program: str) -> int:
    """How many kernels a compiled program launches in sequence.

    A branch counts as its longest arm. The one loop of unknown length, over bounds in the M-step, counts once.
    """
    counts: dict[str, int] = {}
    # Each computation is printed after all that it calls, and the entry comes last.
    for line in program.splitlines():
        if opening := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            counts[name := opening[1]] = 0
        elif operation := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z-]+)\(", line):
            called = [counts[callee] for callee in re.findall(r"(?<!condition=)%([\w.-]+)", line) if callee in counts]
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            nested = operation[1] in ("while", "conditional", "call")
            counts[name] += max(called) * int(trips[1] if trips else 1) if nested else operation[1] not in FREE
    return [*counts.values()][-1]


def count(workload: Workload) -> int:
    y, order = workload.series(BATCH).astype("float32"), len(workload.phi)
    keys, layout, place = jax.random.split(jax.random.key(0), BATCH), jaxar.layout_of(y, order), a100()
    states = jax.eval_shape(jax.vmap(lambda key, series: jaxar.saem.init(key, series, order, layout=layout)), keys, y)
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), (keys, states))
    return depth(jax.jit(jax.vmap(jaxar.saem.step)).lower(*shapes).compile().as_text())


def of_filter(workload: Workload) -> int:
    """The launches of the exact Gaussian likelihood with its gradient."""
    times, plan, place = np.arange(workload.length), Plan(steps=workload.length), a100()
    slopes = jax.vmap(jax.grad(lambda phi, y: stationary.log_likelihood(0.0, phi, 1.0, y, times, plan)))
    shapes = (
        jax.ShapeDtypeStruct((BATCH, size), "float32", sharding=place) for size in (len(workload.phi), len(times))
    )
    return depth(jax.jit(slopes).lower(*shapes).compile().as_text())


if __name__ == "__main__":
    workloads = {name: WORKLOADS[name] for name in "ABC"} | {
        "A, ten times as long": WORKLOADS["A"]._replace(length=3000)
    }
    peers.header("workload", *PATHS)
    for name, workload in workloads.items():
        peers.row(name, *(f"{passes.taking(path)(count)(workload):,}" for path in PATHS))
    for name, workload in {"D": WORKLOADS["D"], "D, ten times as long": WORKLOADS["D"]._replace(length=5000)}.items():
        peers.row(name, *(f"{passes.taking(path)(of_filter)(workload):,}" for path in PATHS))
