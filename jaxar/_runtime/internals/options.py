"""These options of XLA's compiler make a CPU's programs faster, or faster to compile.

A program is first compiled with all that suit it. Only if that fails is each tried alone, and those that this XLA
refuses are left out from then on. XLA itself ignores the name of a pass that it lacks.
"""

import functools
from typing import Any

import jax

from jaxar._runtime.compiler import Effort

# Later releases compile quickly without the older code emitters, and need no marked loops or disabled passes.
EARLY = jax.__version_info__ < (0, 11)
# XLA would hand large sums to a library, which a marked loop cannot call.
NO_LIBRARY_CALLS = "xla_cpu_experimental_ynn_fusion_type"

refused: set[str] = set()


def chosen(effort: Effort, marked: bool = False, double: bool = False) -> dict[str, Any]:
    """Return the options for a program, which may have marked loops and may be in double precision."""
    wanted: dict[str, Any] = {}
    if effort == Effort.LEAST:
        # Unoptimised code that is compiled in parts rounds single precision differently on one device and on several.
        wanted |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    if effort == Effort.SOME:
        # Level 3 takes three to six times as long over a wide model's chains.
        wanted["xla_backend_optimization_level"] = 2
    if effort < Effort.FULL and EARLY:
        wanted["xla_cpu_use_fusion_emitters"] = False
    if effort == Effort.FULL:
        wanted["xla_cpu_prefer_vector_width"] = 512
    if EARLY:
        harmful = {
            # It removes the barriers of `mapping.stored` before they have had their effect.
            "cse_barrier_expander": True,
            # Summing in stages stores every term first. Only single precision needs the digits that it saves.
            "tree_reduction_rewriter": effort == Effort.FULL and double,
        }
        wanted["xla_disable_hlo_passes"] = ",".join(filter(harmful.get, harmful))
    if marked:
        wanted[NO_LIBRARY_CALLS] = ""
    return {name: value for name, value in wanted.items() if name not in refused}


def any_refused(options: dict[str, Any], device: Any) -> bool:
    """Say whether XLA refuses any of the options of a program that has failed, and note those for later programs."""
    refused.update(
        name for name, value in options.items() if not _compiles(device, (name, value)) and _compiles(device)
    )
    return not refused.isdisjoint(options)


@functools.cache
def _compiles(device: Any, *options: tuple[str, Any]) -> bool:
    try:
        with jax.default_device(device):
            jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except Exception:
        return False
    return True
