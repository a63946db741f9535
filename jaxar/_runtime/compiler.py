"""The work that a program will do decides how hard XLA works on it for a CPU.

Work is counted in steps of one chain over one row at order 1, of which a core makes some ten million a second.
docs/performance.md has the measurements behind each rule.
"""

import contextlib
import enum
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

VARIABLE = "JAXAR_EFFORT"
# Unoptimised code loses about as much time on this much work as optimising it would take. A lone series' heavy work is
# its chains', which are large programs that gain least.
_LITTLE_FOR_ONE, _LITTLE_FOR_SEVERAL = 4e7, 1.5e6
_MUCH_WORK = 2e8
# Batches are called again and again, and so repay a full effort sooner.
_BATCH, _MUCH_FOR_A_BATCH = 16, 2e6
# A program earns the next effort once it has served this many jobs, and run for this long at the least or at some.
JOBS_TO_EARN, SECONDS_TO_EARN = 5, (1.0, 10.0)


class Effort(enum.IntEnum):
    LEAST = 0
    SOME = 1
    FULL = 2

    def outgrown(self, jobs: int, seconds: float) -> bool:
        """Say whether a program at this effort has earned the next, as it begins the last of this many jobs."""
        return self < Effort.FULL and jobs > JOBS_TO_EARN and seconds > SECONDS_TO_EARN[self]


def pinned() -> Effort | None:
    """Return the effort that the user has asked for in the environment, if any."""
    wanted = os.environ.get(VARIABLE, "")
    if wanted not in ("", *(effort.name.lower() for effort in Effort)):
        raise ValueError(f"{VARIABLE} must be 'least', 'some' or 'full', not {wanted!r}")
    return Effort[wanted.upper()] if wanted else None


@dataclass(frozen=True, eq=False)
class Job:
    """Work whose results belong together. Efforts round differently, so a program keeps to one throughout a job."""

    fits: int | None = None
    """How many series the job's programs take in all, if that is known beforehand."""

    @classmethod
    def current(cls) -> "Job":
        return _whole.get() or cls()

    def effort(self, series: int, work: float) -> Effort:
        """Return the effort that repays itself on this many series at a time, with this much work on each."""
        if (wanted := pinned()) is not None:
            return wanted
        count = self.fits or series
        if count * work > (_MUCH_FOR_A_BATCH if series > _BATCH and self.fits is None else _MUCH_WORK):
            return Effort.FULL
        return Effort.SOME if count * work > (_LITTLE_FOR_SEVERAL if count > 1 else _LITTLE_FOR_ONE) else Effort.LEAST


_whole: ContextVar[Job | None] = ContextVar("job", default=None)


@contextlib.contextmanager
def one_job(fits: int) -> Iterator[None]:
    """Count all the work within as a single job, of this many fits."""
    token = _whole.set(Job(fits))
    try:
        yield
    finally:
        _whole.reset(token)
