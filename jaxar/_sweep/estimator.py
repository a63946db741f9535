"""An estimator of a config: the options of `fit`, or a choice among orders."""

import inspect
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxar._estimators.exact import STARTS, Exact
from jaxar._estimators.exact_starts import MOST_STARTS
from jaxar._estimators.solver import Solver
from jaxar._models.ar import AR
from jaxar._models.checks import count
from jaxar._models.spec import MAX_ORDER, Spec
from jaxar._models.var import MAX_SERIES, VectorSpec
from jaxar._results.options import Options
from jaxar._results.scalar.pool import Pool
from jaxar._sweep.entries import Entry, check_keys, choice, located, number
from jaxar._sweep.functions import Function, names_of
from jaxar._sweep.scenario import Regression, read_model

_MODEL = tuple(inspect.signature(Spec.of).parameters)
_VECTOR = tuple(inspect.signature(VectorSpec.of).parameters)
# A sweep has one seed and one bar, and fits what it simulates.
_OPTIONS = tuple(field.name for field in fields(Options) if field.name not in ("seed", "progress", "transform"))
_SELECTION = ("max_order", "min_order", "penalty", "starts")
_MOST_POOLED = 100_000


@dataclass(frozen=True)
class Estimator:
    name: str
    spec: Any
    """The model to fit: a `Spec` or a `VectorSpec`."""
    solver: Solver
    options: Options
    regression: Regression
    orders: range | None = None
    """The orders to choose among, from the fits of all orders up to the spec's, or None to fit that order alone."""
    penalty: float = 0.0
    starts: int = STARTS
    censored: str = "bounds"
    """What the estimator takes a censored value for: "bounds", or one of the shortcuts "limit" and "gap"."""
    by_default: bool = False
    """Whether the config left the method to be chosen."""
    pool: Pool | None = None
    panel: int = 1
    """How many series of the scenario are pooled with each other in one replication."""
    function: Function | None = None
    """The user's own estimator. If it gives no model, the spec is only a stand-in."""
    outputs: tuple[str, ...] | None = None
    """The names of what that function gives, if it is no model."""

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that it estimates."""
        return self.spec.names if self.outputs is None else self.outputs

    def at_length(self, length: int) -> "Estimator":
        """The estimator once it is known what its function, if it has one, gives for a series of this length."""
        if self.function is None:
            return self
        if not isinstance(result := self.function.shapes(np.zeros(length)), AR):
            return replace(self, outputs=tuple(names_of(result, self.function.name)))
        if result.beta is not None:
            raise ValueError(f"{self.function.name} is given no covariates, so its model can have no beta")
        family: Any = result.innovations
        spec = Spec.of(
            family=family.name,
            components=family.sigma2.size if family.has_components else None,
            lags=result.lags,
            volatility=result.volatility is not None,
            noise=result.noise and result.noise.name,
        )
        return replace(
            self, spec=spec, solver=self.options.solver(spec, None if family.has_latents or spec.layered else "em")
        )

    def for_bounds(self) -> "Estimator":
        """The estimator as it runs in a scenario that censors: set up for bounds, unless it takes a shortcut."""
        if self.censored != "bounds" or self.function:
            return self
        if self.spec.layered:
            raise ValueError(f"with volatility or noise, estimator {self.name!r} needs censored = 'limit' or 'gap'")
        if self.orders is not None or not (self.solver.takes_bounds or self.by_default):
            raise ValueError(
                f"estimator {self.name!r} takes no bounds; give it method 'saem', or censored = 'limit' or 'gap'"
            )
        spec = replace(self.spec, censored=True)
        return replace(self, spec=spec, solver=self.options.solver(spec))

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Estimator":
        if "function" in entry:
            plain, shortcut = (
                cls.of(name, {"order": 0}),
                choice("censored", entry.get("censored", "limit"), ("limit", "gap")),
            )
            return replace(plain, function=Function.of(entry, "censored"), censored=shortcut)
        if "series" in entry:
            check_keys(entry, (*_VECTOR, *_OPTIONS))
            count("series", entry["series"], 1, MAX_SERIES)
            system, options = (
                VectorSpec.of(**{key: entry[key] for key in _VECTOR if key in entry}),
                Options.of(**{key: entry[key] for key in _OPTIONS if key in entry}),
            )
            solver = options.saem(system)
            return cls(name, system, solver, options, Regression.of({}))
        check_keys(entry, (*_MODEL, *Regression._fields, "method", "censored", "pool", "panel", *_OPTIONS, *_SELECTION))
        model = {key: entry[key] for key in _MODEL if key in entry}
        if not isinstance(model.get("random_walk", False), bool):
            raise ValueError(f"random_walk must be true or false, not {model['random_walk']!r}")
        if "init" in model:
            with located("init"):
                model["init"] = read_model({"family": model.get("family", "t"), **model["init"]})
        if "max_order" in entry:
            model["order"] = count("max_order", entry["max_order"], 1, MAX_ORDER)
        regression = Regression.of(entry)
        spec = Spec.of(**model).with_terms(regression.size)
        options = Options.of(**{key: entry[key] for key in _OPTIONS if key in entry})
        solver = options.solver(spec, entry.get("method"))
        if entry.get("method") == "exact" and solver.note:
            raise ValueError("method 'exact' takes no random_walk, fixed phi or skipped lags; use 'em'")
        censored = choice("censored", entry.get("censored", "bounds"), ("bounds", "limit", "gap"))
        if ("pool" in entry) != ("panel" in entry) or ("pool" in entry and entry.keys() & _SELECTION):
            raise ValueError("pool goes with panel, the number of series in each replication, and with a fixed order")
        if not entry.keys() & _SELECTION:
            pooling = Pool.of(entry.get("pool"), spec, solver), count("panel", entry.get("panel", 1), 1, _MOST_POOLED)
            return cls(
                name, spec, solver, options, regression, None, 0.0, STARTS, censored, "method" not in entry, *pooling
            )
        heavy = solver.name == "saem" and not (
            entry.keys() & {"lags", "starts"} or spec.random_walk or "phi" in spec.known
        )
        if "max_order" not in entry or not (isinstance(solver, Exact) or heavy) or "init" in entry:
            raise ValueError("choosing an order needs max_order, method 'exact' or 'saem', a free phi and no init")
        starts = count("starts", entry.get("starts", STARTS), 1, MOST_STARTS)
        return cls(name, spec, solver, options, regression, *_candidates(entry, spec.order), starts, censored)


def _candidates(entry: Entry, top: int) -> tuple[range, float]:
    if ("order" in entry) == ("penalty" in entry) or entry.keys() >= {"order", "min_order"}:
        raise ValueError("with max_order, give either an order, or a penalty and perhaps a min_order")
    if "order" in entry:
        order = count("order", entry["order"], 0, top)
        return range(order, order + 1), 0.0
    if (penalty := number("penalty", entry["penalty"])) < 0:
        raise ValueError(f"penalty cannot be negative, and is {penalty}")
    return range(count("min_order", entry.get("min_order", 0), 0, top), top + 1), penalty
