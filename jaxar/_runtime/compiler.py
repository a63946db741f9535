"""The work that a program will do decides how hard XLA works on it for a CPU.

Work is counted in steps of one chain over one row at order 1, of which a core makes some ten million a second.
docs/performance.md has the measurements behind each rule.
"""

import enum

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
        """Return the effort that repays itself on this many series, with this much work on each."""
        if series * work > (_MUCH_FOR_A_BATCH if series > _BATCH else _MUCH_WORK):
            return cls.FULL
        return cls.SOME if series * work > _LITTLE_WORK else cls.LEAST
