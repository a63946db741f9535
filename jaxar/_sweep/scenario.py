"""What is simulated: a true model, its outliers and its gaps."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxar._data.limits import RULES
from jaxar._models.ar import AR, flatten, is_layered, is_plain, layers_of
from jaxar._models.checks import count
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.layers import Volatility
from jaxar._models.spec import family_named
from jaxar._models.terms import MAX_TERMS, by_steps
from jaxar._models.var import VAR, Multivariate, VectorSpec, assembled
from jaxar._sweep import variants
from jaxar._sweep.entries import Entry, check_distinct, check_keys, choice, located, number, numbers
from jaxar._sweep.functions import Function, flat

MOST_TIME = 2**30
_VARIANT_KEYS = ("ma", "arch", "garch")

_GAP_KEYS = {
    "none": (),
    "random": ("fraction",),
    "blocks": ("fraction", "length"),
    "positions": ("positions",),
    "value": ("fraction", "slope"),
    "chain": ("fraction", "length"),
}


def read_model(entry: Entry) -> AR:
    law = family_named(entry.get("family", "gaussian"))
    keys = [field.name for field in fields(law)]
    check_keys(entry, ("family", "intercept", "phi", "reflection", "lags", "beta", "volatility", "noise", *keys), keys)
    if ("phi" in entry) == ("reflection" in entry):
        raise ValueError("give either phi or reflection; white noise is phi = []")
    read = numbers if law.has_components else number
    innovations = law(*(read(key, entry[key]) for key in keys))
    intercept = number("intercept", entry.get("intercept", 0))
    if "phi" in entry:
        phi = numbers("phi", entry["phi"])
    elif "lags" in entry:
        raise ValueError("lags go with phi, and not with reflection")
    else:
        phi = AR.from_reflection_coefficients(intercept, numbers("reflection", entry["reflection"]), innovations).phi
    beta = numbers("beta", entry["beta"]) if entry.get("beta") else None
    layers: dict[str, Any] = {name: _read_layer(name, entry[name]) for name in ("volatility", "noise") if name in entry}
    return AR(intercept, phi, innovations, beta=beta, lags=entry.get("lags"), **layers)


def _read_layer(name: str, entry: Any) -> Volatility | Gaussian | StudentT:
    if not isinstance(entry, dict):
        raise ValueError(f"a model's {name} is a table of its parameters, such as sigma2, and not {entry!r}")
    kind = Volatility if name == "volatility" else StudentT if "nu" in entry else Gaussian
    keys = [field.name for field in fields(kind)]
    with located(name):
        check_keys(entry, keys, keys)
        return kind(*(number(key, entry[key]) for key in keys))


def _read_system(entry: Entry) -> VAR:
    heavy = choice("family", entry.get("family", "gaussian"), ("gaussian", "t")) == "t"
    keys = ("phi", "scatter", *["nu"] * heavy)
    check_keys(entry, ("family", "intercept", "lags", *keys), keys)
    innovations = Multivariate(entry["scatter"], number("nu", entry["nu"]) if heavy else None)
    intercept = np.broadcast_to(entry.get("intercept", 0.0), len(innovations.scatter))
    return VAR(intercept, entry["phi"], innovations, lags=entry.get("lags"))


class Regression(NamedTuple):
    """Independent standard normal covariates, a trend, and seasons with their harmonics."""

    exog: int
    trend: int
    seasons: dict[str, int]

    @classmethod
    def of(cls, entry: Entry) -> "Regression":
        terms = cls(count("exog", entry.get("exog", 0), 0, MAX_TERMS), entry.get("trend", 0), entry.get("seasons", {}))
        terms.columns(1)
        return terms

    def columns(self, length: int) -> np.ndarray:
        """The columns of the trend and the seasons, of shape (length, terms)."""
        return by_steps(length, self.trend, self.seasons)

    @property
    def size(self) -> int:
        return self.exog + self.columns(1).shape[1]


class Truth(NamedTuple):
    name: str
    model: Any
    """The true model: an `AR` or a `VAR`."""
    regression: Regression
    function: Function | None = None
    """What simulates the series in the model's place, but for its regression."""
    stated: dict[str, float] | None = None
    """The true values that the user gives with their own function. The model is then only a stand-in."""

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Truth":
        if "function" in entry:
            check_keys(stated := entry.get("truth", {}), stated)
            values = flat(
                {
                    key: np.array([(numbers if isinstance(value, list) else number)(key, value)])
                    for key, value in stated.items()
                },
                name,
            )
            stated = {key: float(value[0]) for key, value in values.items()}
            return cls(name, AR(0.0, [], Gaussian(1.0)), Regression.of({}), Function.of(entry, "truth"), stated)
        if "scatter" in entry:
            return cls(name, _read_system(entry), Regression.of({}))
        model = read_model(
            {key: value for key, value in entry.items() if key not in (*Regression._fields, *_VARIANT_KEYS)}
        )
        if (regression := Regression.of(entry)).size != len(entry.get("beta", [])):
            raise ValueError(f"beta needs a value for each of the {regression.size} columns of exog, trend and seasons")
        return cls(name, model, regression, _variant(model, entry) if entry.keys() & _VARIANT_KEYS else None)


def _variant(model: AR, entry: Entry) -> Function:
    ma, arch, garch = numbers("ma", entry.get("ma", [])), *(number(key, entry.get(key, 0)) for key in ("arch", "garch"))
    if is_layered(model):
        raise ValueError("ma, arch and garch do not go with volatility or noise")
    if min(arch, garch) < 0 or arch + garch >= 1 or (garch and not arch):
        raise ValueError("GARCH needs arch over 0, garch at least 0, and their sum under 1")
    if arch and not np.isfinite(model.innovations.variance()):
        raise ValueError("GARCH needs innovations that have a variance, and so nu over 2")
    options = {"model": model, "steady": bool(model.is_stationary()), "ma": ma, "arch": arch, "garch": garch}
    return Function("the model", partial(variants.arma_garch, **options))


class Pattern(NamedTuple):
    """Where the gaps fall: at fixed positions or in runs of `block` values, of which a config gives only one."""

    name: str
    kind: str
    fraction: float
    block: int
    keep_first: int
    positions: tuple[int, ...]
    limits: dict[str, float]
    """The floor, the ceiling and the step of rounding that the series are seen through."""
    function: Function | None = None
    """What deletes the values, if they do not go in runs or at positions."""

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Pattern":
        if "function" in entry:
            plain = cls.of(name, {"kind": "none"} | {rule: entry[rule] for rule in RULES if rule in entry})
            return plain._replace(kind="function", fraction=np.nan, function=Function.of(entry, *RULES))
        check_keys(entry, ("kind", "fraction", "slope", "length", "positions", "keep_first", *RULES), ("kind",))
        kind = choice("kind", entry["kind"], _GAP_KEYS)
        keys = _GAP_KEYS[kind]
        check_keys(entry, ("kind", *keys, *RULES, *(["keep_first"] if "fraction" in keys else [])), keys)
        fraction = number("fraction", entry.get("fraction", 0))
        if not 0 <= fraction < 1:
            raise ValueError(f"fraction must be at least 0 and under 1, not {fraction}")
        positions = entry.get("positions", [])
        numbers("positions", positions)
        check_distinct("the position", positions)
        limits = {rule: number(rule, entry[rule]) for rule in RULES if rule in entry}
        if not (limits.get("floor", -np.inf) < limits.get("ceiling", np.inf) and limits.get("rounded", 1) > 0):
            raise ValueError("floor must be under ceiling, and rounded must be positive")
        return cls(
            name,
            kind,
            fraction,
            1 if kind == "chain" else count("length", entry.get("length", 1), 1, MOST_TIME),
            count("keep_first", entry.get("keep_first", 0), 0, MOST_TIME),
            tuple(count("each of positions", position, 0, MOST_TIME) for position in positions),
            limits,
            _deleter(kind, fraction, entry),
        )

    def blocks(self, length: int) -> int:
        return 0 if self.function else round(self.fraction * length / self.block)


def _deleter(kind: str, fraction: float, entry: Entry) -> Function | None:
    if kind == "value":
        slope = number("slope", entry["slope"])
        return Function(kind, partial(variants.by_value, offset=variants.offset_for(fraction, slope), slope=slope))
    if kind != "chain":
        return None
    if (length := number("length", entry["length"])) < (least := max(1, fraction / (1 - fraction))):
        raise ValueError(f"with this fraction missing, the mean length of a gap is at least {least:.3g}, not {length}")
    return Function(kind, partial(variants.by_chain, fraction=fraction, length=length))


class Contamination(NamedTuple):
    name: str
    kind: str
    sizes: tuple[float, ...]

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Contamination":
        check_keys(entry, ("kind", "sizes"), ("kind",))
        kind = choice("kind", entry["kind"], ("none", "additive", "innovation"))
        keys = ("kind",) if kind == "none" else ("kind", "sizes")
        check_keys(entry, keys, keys)
        return cls(name, kind, tuple(numbers("sizes", entry.get("sizes", []))))


def _check_shape(function: Function, result: Any, length: int) -> None:
    if getattr(result, "shape", None) != (length,):
        raise ValueError(f"{function.name} must give an array of shape ({length},), not {result}")


@dataclass(frozen=True)
class Scenario:
    truth: Truth
    size: int
    """The length of a series, or if `sparse` its number of observed values."""
    sparse: bool
    gaps: Pattern
    outliers: Contamination
    horizon: int = 0
    """How many values are simulated after the series, to judge its forecasts by."""

    def __post_init__(self) -> None:
        gaps, size = self.gaps, self.size
        if (self.truth.function or gaps.function) and (self.sparse or isinstance(self.truth.model, VAR)):
            raise ValueError("functions, ma, GARCH and gaps by value or chain take lengths, and no vector model")
        if self.truth.stated is not None and self.outliers.kind == "innovation":
            raise ValueError("innovation outliers need a model to carry them, and a function has none")
        if function := self.truth.function:
            _check_shape(function, function.shapes(static=(size + self.horizon,)), size + self.horizon)
        if gaps.function:
            _check_shape(gaps.function, gaps.function.shapes(np.zeros(size)), size)
        if isinstance(self.truth.model, VAR) and (self.sparse or self.outliers.sizes):
            raise ValueError("a vector model takes lengths, and no outliers")
        if gaps.limits and (self.sparse or isinstance(self.truth.model, VAR)):
            raise ValueError("floor, ceiling and rounded take lengths, and no vector model")
        if self.sparse:
            self._check_sparse()
        elif gaps.keep_first + gaps.blocks(size) * gaps.block > size or max(gaps.positions, default=0) >= size:
            raise ValueError(f"the gaps {gaps.name!r} do not fit in a length of {size}")
        elif gaps.fraction and not gaps.function and not gaps.blocks(size):
            raise ValueError(f"the gaps {gaps.name!r} round to none in a length of {size}")
        if len(self.outliers.sizes) > size:
            raise ValueError(f"the outliers {self.outliers.name!r} do not fit in a length of {size}")

    def _check_sparse(self) -> None:
        model = self.truth.model
        if not (isinstance(model.innovations, Gaussian) and model.is_stationary() and is_plain(model)):
            raise ValueError(
                f"observations needs plain stationary Gaussian models; use lengths for {self.truth.name!r}"
            )
        if self.gaps.kind not in ("none", "random") or self.outliers.sizes:
            raise ValueError("observations takes random gaps and no outliers; use lengths for others")
        # Times are 32-bit integers, and a span may be well over its mean.
        if (self.size + 50) / (1 - self.gaps.fraction) > MOST_TIME:
            raise ValueError(f"the gaps {self.gaps.name!r} could spread a series over more than {MOST_TIME:,} steps")

    def labels(self) -> Entry:
        gaps = self.gaps
        return {
            "model": self.truth.name,
            "size": self.size,
            "gaps": gaps.name,
            "fraction": len(gaps.positions) / self.size if gaps.positions else gaps.fraction,
            "outliers": self.outliers.name,
        }

    def true_values(self, like: Any, regression: Regression | None = None) -> dict[str, float]:
        """The true value of each parameter of `like` that has one, written as a fit would report it."""
        if self.truth.stated is not None:
            return self.truth.stated
        model, fitted = self.truth.model, like.innovations
        if isinstance(model, VAR):
            at_lag, law = dict(zip(model.lags, model.phi, strict=True)), model.innovations
            phi = np.reshape([at_lag.get(lag, 0 * law.scatter) for lag in like.lags], like.phi.shape)
            # A Gaussian's covariance is not a t law's scatter.
            scatter = law.scatter * (1 if law.nu is None or fitted.nu is not None else np.nan)
            nu = None if fitted.nu is None else np.array(np.nan) if law.nu is None else law.nu
            names = VectorSpec.of(len(scatter), family="gaussian" if nu is None else "t", lags=like.lags).names
            return dict(
                zip(names, flatten(assembled(like, model.intercept, phi, None, scatter, nu)).tolist(), strict=True)
            )
        at_lag = dict(zip(model.lags, model.phi.tolist(), strict=True))
        values = {f"phi[{place}]": at_lag.get(lag, 0.0) for place, lag in enumerate(like.lags)}
        if model.beta is not None and regression == self.truth.regression:
            values |= {f"beta[{place}]": beta for place, beta in enumerate(model.beta.tolist())}
        if self.truth.function or is_layered(model) or is_layered(like):
            mixed, layers = fitted.has_components or model.innovations.has_components, layers_of(model)
            values |= {} if mixed else {"intercept": float(model.intercept)}
            # The shocks of a moving average or of GARCH are not the innovations of any autoregression, and the
            # scales of a layered model mean the same only under the same laws.
            if self.truth.function or [*map(type, layers)] != [*map(type, layers_of(like))]:
                return values
            return values | dict(zip(layers.coordinate_names(), map(float, jax.tree.leaves(layers)), strict=True))
        law, theirs = vars(model.innovations), vars(fitted)
        if "loc" not in law and "loc" not in theirs:
            # A t law holds the Gaussian as a limit, but a Gaussian's variance is not a t law's squared scale.
            shared = law if law.keys() <= theirs.keys() else {}
            return values | {"intercept": float(model.intercept)} | {k: float(v) for k, v in shared.items()}
        if "loc" in law and np.shape(law["loc"]) == np.shape(theirs.get("loc", [])):
            ranks = np.argsort(law["loc"], kind="stable")
            for name, parts in (law | {"loc": law["loc"] + model.intercept}).items():
                values |= {f"{name}[{place}]": float(part) for place, part in enumerate(parts[ranks])}
        return values
