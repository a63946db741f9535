"""What an engine is: all that depends on the kind of model, behind one interface.

An engine's methods are pure functions of one series or system. Three things pass through them that only the engine
looks into: the `gaps`, which are the data as it arranges them; a `chain`, which is one draw of all that is hidden; and
what was `drawn`, the Gaussian law that the draw came from. `choice.py` picks the engine.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxar._engines.common.algebra import Flag, Matrix, Maximum, Scalar, Selection, Statistics, Vector
from jaxar._engines.common.law import Law
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._models.noise import Noise
from jaxar._models.status import Status

Completed = Float[Array, "*series time"]


class Load(NamedTuple):
    """What one series asks of a device."""

    width: int
    """How many recursions the series runs side by side."""
    numbers: int
    """Roughly how many numbers the series holds."""
    work: float
    """The steps of one chain over one row at order 1 that would take as long."""


class Summit(NamedTuple):
    """The log-likelihood near its peak. Its functions take a step from there, in the engine's coordinates."""

    height: Callable[[Vector, Observations, Any], Scalar]
    """A function of the step, the data and the spec, with the first two derivatives of the log-likelihood."""
    inverse: Matrix
    """The inverse information, with zeros for the coordinates that are held or at a bound."""
    model: Callable[[Vector, Any], Any]
    """The model in the user's units, from the step and the spec."""


class Posed(Protocol):
    """A series or a system in standard units, and the model wanted of it."""

    spec: Any
    gaps: Any
    status: Array

    def free(self) -> Selection:
        """Which coordinates are estimated."""
        ...

    def with_prior(self, statistics: Statistics) -> Statistics:
        """The statistics of the data and of any prior together."""
        ...

    def sampled(self) -> Flag:
        """Whether the score has Monte Carlo noise."""
        ...

    def negligible_drift(self, model: Any, tolerance: float) -> Scalar:
        """The drift of the iterates, in standard errors, that counts as none."""
        ...

    def at_bounds(self, model: Any, found: Maximum, observations: Array) -> dict[Status, Array]:
        """For each status of an estimate at a bound, whether the model that an M-step found has it."""
        ...

    def diagnose(self, model: Any, status: Array) -> Array:
        """`status`, unless the model has collapsed or broken down."""
        ...

    def report(self, model: Any) -> Any:
        """The model in the user's units."""
        ...


@dataclass(frozen=True)
class Engine:
    """An engine with the static shape that holds the gaps, so that it can be a static argument of `jax.jit`."""

    layout: Any

    usual_iterations: ClassVar[int] = 20
    whole_passes: ClassVar[tuple[str, ...]] = ()
    """The jobs in which no pass over the rows lies in a `jax.jit` of its own."""

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        """The cost of chains that each pass this often over values of this shape, which has the time last."""
        raise NotImplementedError

    def chains_in_cache(self, chains: int) -> int:
        """How many recursions these chains count as, when a chunk is cut to fit a CPU's cache."""
        return chains

    @staticmethod
    def observe(y: Any) -> Observations:
        """The checked values that a pure function is given."""
        return Observations.of(y, None, None, None)

    @staticmethod
    def check(model: Any, values: Array) -> None:
        """Refuse a batch of models, or one that is not for these values."""
        raise NotImplementedError

    @staticmethod
    def log_density(model: Any, values: Array) -> Scalar:
        """The log density of complete values without their regression, given those up to the longest lag."""
        raise NotImplementedError

    # The law of what is hidden. The regression has been taken off the values.

    @staticmethod
    def run_in(lags: tuple[int, ...]) -> int:
        """How many empty rows go before values that start with a gap, so that the model forgets their prior."""
        raise NotImplementedError

    def extended(self, count: int, model: Any) -> Any:
        """The layout with room for this many more empty rows at the edges."""
        return self.layout.extended(count, model.lags)

    def law(self, model: Any, seen: Observations, stop: Array) -> Law:
        """The law of the hidden values from time 0 to `stop`."""
        raise NotImplementedError

    def one_step(self, key: PRNGKeyArray, model: Any, seen: Observations, stop: Array) -> tuple[Any, Flag]:
        """The `Prediction` of each value from the earlier rows, and whether the layout holds the gaps."""
        raise NotImplementedError

    # The Gibbs kernel.

    def begin(self, noise: Noise, model: Any, seen: Observations, series: Array | None) -> tuple[Any, Any, Any]:
        """The gaps, a first chain with the values of `series` if that is given, and what it was drawn from."""
        raise NotImplementedError

    def new_chain(self, noise: Noise, model: Any, gaps: Any, precision: Array | None) -> Any:
        """A chain for SAEM to start from, under the precisions that a search found, if any."""
        raise NotImplementedError

    def sweep(
        self, noise: Noise, member: Array | None, model: Any, gaps: Any, chain: Any, swap: ArrayLike
    ) -> tuple[Any, Any, Scalar]:
        """The next chain, what it was drawn from, and the share that the swap move changed.

        `member` numbers one of SAEM's chains. Those only average scores, so an iterative solver may stop early.
        """
        raise NotImplementedError

    def completed(self, model: Any, gaps: Any, chain: Any, seen: Observations) -> Completed:
        """The values with the chain's draw in their inner gaps."""
        raise NotImplementedError

    def weights(self, model: Any, gaps: Any, chain: Any, drawn: Any) -> Series:
        """The weight of each window that touches a gap, and NaN for the others."""
        raise NotImplementedError

    # SAEM.

    def problem(self, seen: Observations, spec: Any) -> Any:
        """The problem of fitting this model to these values, which must be a `Posed`."""
        raise NotImplementedError

    def start(self, noise: Noise, problem: Any) -> tuple[Any, Array | bool]:
        """The first model, and whether the likelihood may have a higher peak than the one beside it."""
        raise NotImplementedError

    def after_start(self) -> "Engine":
        """The engine without what only `start` heeds. Those that are then equal share the programs of their steps."""
        return self

    def searcher(self, spec: Any) -> Callable[..., tuple[Any, Array]] | None:
        """The function that seeks a higher peak than the one beside the start, if this model has such a search."""
        return None

    @staticmethod
    def coarseness(spec: Any) -> float:
        """The multiple of SAEM's usual tolerance that is this model's default."""
        return 1.0

    def patience(self, spec: Any) -> tuple[int, int]:
        """How many iterations the chains burn in for, and the fewest that a fit with a noisy score takes."""
        return 3, 7

    def blank(self, problem: Any, model: Any) -> tuple[Any, Any, int]:
        """A first memo for `prepare`, a curvature of zeros, and the length of the second score that `expect` gives."""
        raise NotImplementedError

    def prepare(
        self, old: Any, new: Any, gaps: Any, chains: Any, memo: Any, refresh: ArrayLike
    ) -> tuple[Any, Any, Any]:
        """Before SAEM's sweep under a new model: the chains to suit it, the gram that they share, and the next memo.

        The memo is the costly part of the gram, which is worked out again only on a `refresh`.
        """
        return chains, None, memo

    @staticmethod
    def expect(model: Any, gaps: Any, chain: Any, drawn: Any, gram: Any, /) -> tuple[Statistics, Vector]:
        """One chain's statistics, and its score given the latents in the leading coordinates, where EM may be slow."""
        raise NotImplementedError

    @staticmethod
    def lost(model: Any, gaps: Any, variance: Matrix, chains: int, /) -> Matrix:
        """The information that the latents hide, from the variance in `expect`'s second score (Louis, 1982)."""
        return variance

    def whitened(self, scores: Array, average: Statistics, free: Selection) -> Array:
        """The chains' scores in the units of the inverse curvature that `peak` gives."""
        return scores

    @staticmethod
    def carried(curvature: Any, old: Any, new: Any) -> Any:
        """A curvature that was taken at the old model, in the units of the new one."""
        return curvature

    @staticmethod
    def peak(statistics: Statistics, free: Selection | None, reach: ArrayLike) -> tuple[Any, Maximum]:
        """The M-step: the model at the peak of the statistics, and what was found on the way."""
        raise NotImplementedError

    def summit(self, key: PRNGKeyArray, estimate: Any, status: Array, seen: Observations, spec: Any) -> Summit:
        """The likelihood about an estimate, from which that estimate's derivatives follow."""
        raise NotImplementedError
