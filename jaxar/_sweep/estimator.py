"""An estimator of a config: the options of `fit`, or a choice among orders."""

from dataclasses import dataclass

from jaxar._estimators.exact_starts import MOST_STARTS
from jaxar._estimators.target import MAX_ORDER, Target, count
from jaxar._fitting.options import Options, choose_method
from jaxar._sweep.entries import Entry, check_keys, located, number
from jaxar._sweep.scenario import read_model

_MODEL = ("order", "family", "components", "intercept", "random_walk", "fixed", "init")
_OPTIONS = ("chains", "iterations", "tolerance", "dtype")
_SELECTION = ("max_order", "min_order", "penalty", "starts")
_STARTS = 3


@dataclass(frozen=True)
class Estimator:
    name: str
    target: Target
    method: str
    options: Options
    orders: range | None = None
    """The candidates among the fits of all orders up to the target's, or None to fit that order alone."""
    penalty: float = 0.0
    starts: int = _STARTS

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Estimator":
        check_keys(entry, (*_MODEL, "method", *_OPTIONS, *_SELECTION))
        model = {key: entry[key] for key in _MODEL if key in entry}
        if not isinstance(model.get("random_walk", False), bool):
            raise ValueError(f"random_walk must be true or false, not {model['random_walk']!r}")
        if "init" in model:
            with located("init"):
                model["init"] = read_model({"family": model.get("family", "t"), **model["init"]})
        if "max_order" in entry:
            model["order"] = count("max_order", entry["max_order"], 1, MAX_ORDER)
        target = Target.of(**model)
        options = Options.of(**{key: entry[key] for key in _OPTIONS if key in entry})
        method, _ = choose_method(entry.get("method"), target, options)
        if entry.get("method", method) != method:
            raise ValueError("method 'exact' takes no random_walk or fixed phi; use 'em'")
        if not entry.keys() & _SELECTION:
            return cls(name, target, method, options)
        if "max_order" not in entry or method != "exact" or "init" in entry:
            raise ValueError("choosing an order needs max_order, family 'gaussian', method 'exact' and no init")
        starts = count("starts", entry.get("starts", _STARTS), 1, MOST_STARTS)
        return cls(name, target, method, options, *_candidates(entry, target.order), starts)


def _candidates(entry: Entry, top: int) -> tuple[range, float]:
    if ("order" in entry) == ("penalty" in entry) or entry.keys() >= {"order", "min_order"}:
        raise ValueError("with max_order, give either an order, or a penalty and perhaps a min_order")
    if "order" in entry:
        order = count("order", entry["order"], 0, top)
        return range(order, order + 1), 0.0
    if (penalty := number("penalty", entry["penalty"])) < 0:
        raise ValueError(f"penalty cannot be negative, and is {penalty}")
    return range(count("min_order", entry.get("min_order", 0), 0, top), top + 1), penalty
