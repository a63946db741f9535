"""What is simulated: a true model, its outliers and its gaps."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from jaxar._data.limits import RULES
from jaxar._models.ar import AR, flatten, is_plain
from jaxar._models.checks import count
from jaxar._models.innovations import Gaussian
from jaxar._models.spec import family_named
from jaxar._models.terms import MAX_TERMS, by_steps
from jaxar._models.var import VAR, Multivariate, VectorSpec, assembled
from jaxar._sweep.entries import Entry, check_distinct, check_keys, choice, number, numbers

MOST_TIME = 2**30

_GAP_KEYS = {
    "none": (),
    "random": ("fraction",),
    "blocks": ("fraction", "length"),
    "positions": ("positions",),
}


def read_model(entry: Entry) -> AR:
    law = family_named(entry.get("family", "gaussian"))
    keys = [field.name for field in fields(law)]
    check_keys(entry, ("family", "intercept", "phi", "reflection", "lags", "beta", *keys), keys)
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
    return AR(intercept, phi, innovations, beta=beta, lags=entry.get("lags"))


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

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Truth":
        if "scatter" in entry:
            return cls(name, _read_system(entry), Regression.of({}))
        model = read_model({key: value for key, value in entry.items() if key not in Regression._fields})
        if (regression := Regression.of(entry)).size != len(entry.get("beta", [])):
            raise ValueError(f"beta needs a value for each of the {regression.size} columns of exog, trend and seasons")
        return cls(name, model, regression)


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

    @classmethod
    def of(cls, name: str, entry: Entry) -> "Pattern":
        check_keys(entry, ("kind", "fraction", "length", "positions", "keep_first", *RULES), ("kind",))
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
            count("length", entry.get("length", 1), 1, MOST_TIME),
            count("keep_first", entry.get("keep_first", 0), 0, MOST_TIME),
            tuple(count("each of positions", position, 0, MOST_TIME) for position in positions),
            limits,
        )

    def blocks(self, length: int) -> int:
        return round(self.fraction * length / self.block)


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


@dataclass(frozen=True)
class Scenario:
    truth: Truth
    size: int
    """The length of a series, or if `sparse` its number of observed values."""
    sparse: bool
    gaps: Pattern
    outliers: Contamination

    def __post_init__(self) -> None:
        gaps, size = self.gaps, self.size
        if isinstance(self.truth.model, VAR) and (self.sparse or self.outliers.sizes):
            raise ValueError("a vector model takes lengths, and no outliers")
        if gaps.limits and (self.sparse or isinstance(self.truth.model, VAR)):
            raise ValueError("floor, ceiling and rounded take lengths, and no vector model")
        if self.sparse:
            self._check_sparse()
        elif gaps.keep_first + gaps.blocks(size) * gaps.block > size or max(gaps.positions, default=0) >= size:
            raise ValueError(f"the gaps {gaps.name!r} do not fit in a length of {size}")
        elif gaps.fraction and not gaps.blocks(size):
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
