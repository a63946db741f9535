"""How hard XLA works on a program for a CPU. All that depends on JAX's version is here.

Work is counted in steps of one chain over one row at order 1, of which a core makes some ten million a second.
docs/performance.md has the measurements behind each rule.
"""

import enum
from typing import Any

import jax

# Before 0.11, the default code emitters take four times as long as the older ones, and a loop's operations are
# dispatched one by one unless it is marked as one kernel. Later releases need neither setting, and lack the first.
_EARLY = jax.__version_info__ < (0, 11)

_LITTLE_WORK = 1.5e6
_MUCH_WORK = 2e8
# Batches are called again and again, and so repay a full effort sooner.
_BATCH, _MUCH_FOR_A_BATCH = 16, 2e6


class Effort(enum.IntEnum):
    LEAST = 0
    SOME = 1
    FULL = 2

    @classmethod
    def of(cls, series: int, work: float) -> "Effort":
        """For this much work on each series."""
        if series * work > (_MUCH_FOR_A_BATCH if series > _BATCH else _MUCH_WORK):
            return cls.FULL
        return cls.SOME if series * work > _LITTLE_WORK else cls.LEAST


def marks_passes() -> bool:
    return _EARLY


def options(effort: Effort, marked: bool = False, double: bool = False, crowded: bool = False) -> dict[str, Any]:
    # Each core has a chunk of its own, and XLA's splitting of single operations among threads only gets in the way.
    chosen: dict[str, Any] = {"xla_cpu_multi_thread_eigen": False}
    if effort == Effort.LEAST:
        chosen |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    if effort < Effort.FULL and _EARLY:
        chosen["xla_cpu_use_fusion_emitters"] = False
    if effort == Effort.FULL:
        chosen["xla_cpu_prefer_vector_width"] = 512
    if _EARLY:
        harmful = {
            # It removes the barriers of `mapping.stored` before they have had their effect.
            "cse_barrier_expander": True,
            # Summing in stages stores every term first. Only single precision needs the digits that it saves.
            "tree_reduction_rewriter": effort == Effort.FULL and double,
            "cpu-parallel-task-assigner": crowded,
        }
        chosen["xla_disable_hlo_passes"] = ",".join(filter(harmful.get, harmful))
    if marked:
        # XLA would hand large sums to a library, which a marked loop cannot call.
        chosen["xla_cpu_experimental_ynn_fusion_type"] = ""
    return chosen
