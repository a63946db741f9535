"""A config, checked and spread into cells."""

import itertools
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxar._models.ar import is_layered
from jaxar._models.checks import MAX_HORIZON, count, tails
from jaxar._runtime.workers import MAX_SEED
from jaxar._sweep import inference
from jaxar._sweep.entries import Entry, check_distinct, check_keys, choice, expand, listed, located, number
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.functions import Function, as_plain_data, names_of
from jaxar._sweep.inference import OF_PARAMETERS, OF_VALUES
from jaxar._sweep.measures import MEASURES
from jaxar._sweep.scenario import Contamination, Pattern, Scenario, Truth

# A key holds the replication and the purpose in 32 bits.
_MOST_REPLICATIONS = 2**28
_MOST_SIZE = 2**24
LABELS = ("grid", "model", "size", "gaps", "fraction", "outliers", "estimator")
LEADING = (*LABELS, "replication", "observed", "status", "iterations", "order")
_GRID_KEYS = (
    "replications",
    "models",
    "lengths",
    "observations",
    "gaps",
    "outliers",
    "estimators",
    "measures",
    "level",
    "horizon",
)


@dataclass(frozen=True)
class Cell:
    """One scenario, and the estimators that all see its series."""

    grid: str
    scenario: Scenario
    estimators: list[Estimator]
    measures: tuple[str, ...]
    replications: int
    level: float = 0.95
    functions: tuple[Function, ...] = ()
    """The user's own measures."""

    def truth(self, estimator: Estimator) -> dict[str, float]:
        """The true value of each quantity that has one."""
        true = self.scenario.truth
        like = estimator.spec.blank() if estimator.outputs is None else true.model
        found = self.scenario.true_values(like, estimator.regression)
        if estimator.outputs is not None and true.stated is None:
            found |= {name: 0.0 for name in estimator.outputs if name.startswith("phi[") and name not in found}
            found |= {"phi": found["phi[0]"]} if true.model.order == 1 else {}
        return found | ({} if true.function else {"order": true.model.order})

    def quantities(self, estimator: Estimator) -> list[str]:
        """The columns that an estimator's measures give."""
        plain = [name for name in self.measures if name in MEASURES]
        if estimator.outputs is None:
            found = [*plain, *inference.names_of(self.measures, estimator.names)]
            estimate = estimator.spec.blank()
        else:
            assert estimator.function is not None
            known = [name for name in estimator.outputs if f"se_{name}" in estimator.outputs]
            found = inference.names_of({"intervals"} & {*self.measures}, known)
            shapes = estimator.function.shapes(np.zeros(self.scenario.size)) if self.functions else None
            estimate = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        series = np.zeros(self.scenario.size)
        for function in self.functions:
            found += names_of(function.shapes(jax.tree.map(np.asarray, estimate), series, series), function.name)
        check_distinct("the column", [*LEADING, *estimator.names, *found])
        return found

    def labels(self) -> Entry:
        return {"grid": self.grid, **self.scenario.labels()}


@dataclass(frozen=True)
class Config:
    settings: Entry
    """All that decides the results, as plain data."""
    seed: int
    chunk: int | None
    cells: list[Cell]

    @classmethod
    def of(cls, source: str | os.PathLike[str] | Mapping[str, Any]) -> "Config":
        if isinstance(source, Mapping):
            with located("config"):
                return cls._checked(source)
        with open(os.fspath(source), "rb") as file, located(os.fspath(source)):
            # Windows editors put a byte-order mark in front, which TOML does not allow.
            return cls._checked(tomllib.loads(file.read().decode("utf-8-sig")))

    @classmethod
    def _checked(cls, source: Mapping[str, Any]) -> "Config":
        settings, given = as_plain_data(source)
        check_keys(settings, ("seed", "chunk", "grids", *_GRID_KEYS))
        chunk = count("chunk", settings.pop("chunk"), 1, _MOST_REPLICATIONS) if "chunk" in settings else None
        seed = count("seed", settings.setdefault("seed", 0), 0, MAX_SEED)
        shared = {key: given[key] for key in _GRID_KEYS if key in given}
        if "grids" not in settings:
            return cls(settings, seed, chunk, _cells("main", shared))
        cells, grids = [], listed("grids", given["grids"])
        for place, grid in enumerate(grids):
            with located(f"grids[{place}]"):
                check_keys(grid, ("name", *_GRID_KEYS), ("name",))
                if not isinstance(grid["name"], str):
                    raise ValueError(f"name must be text, not {grid['name']!r}")
                cells += _cells(grid["name"], shared | grid)
        check_distinct("grids: the name", [grid["name"] for grid in grids])
        return cls(settings, seed, chunk, cells)


def _cells(name: str, grid: Entry) -> list[Cell]:
    check_keys(grid, ("name", *_GRID_KEYS), ("replications", "models", "estimators"))
    if (sparse := "observations" in grid) == ("lengths" in grid):
        raise ValueError("give either lengths or observations")
    key = "observations" if sparse else "lengths"
    sizes = [count(key, size, 2, _MOST_SIZE) for size in listed(key, grid[key])]
    measures = grid.get("measures", [])
    measures = measures if isinstance(measures, list) else [measures]
    functions, allowed = (
        tuple(one for one in measures if isinstance(one, Function)),
        (*MEASURES, *OF_PARAMETERS, *OF_VALUES),
    )
    measures = tuple(choice("each of measures", one, allowed) for one in measures if not isinstance(one, Function))
    level = number("level", grid.get("level", 0.95))
    horizon = count("horizon", grid.get("horizon", 1), 1, MAX_HORIZON) * ("forecasts" in measures)
    tails(level)
    check_distinct(f"{key}:", sizes)
    check_distinct("measures:", measures)
    truths = expand("models", grid["models"], Truth.of, "name")
    gaps = expand("gaps", grid.get("gaps", {"kind": "none"}), Pattern.of, "kind")
    outliers = expand("outliers", grid.get("outliers", {"kind": "none"}), Contamination.of, "kind")
    estimators = expand("estimators", grid["estimators"], Estimator.of, "method")
    sizes_of = {truth.model.intercept.shape for truth in truths}
    sizes_of |= {estimator.spec.blank().intercept.shape for estimator in estimators}
    if len(sizes_of) > 1 or (sizes_of != {()} and (measures or functions)):
        raise ValueError("a grid with a vector model needs estimators whose series is its size, and takes no measures")
    if sparse and any(not estimator.solver.stationary for estimator in estimators):
        raise ValueError("observations needs family 'gaussian' and method 'exact'; use lengths for others")
    if max(estimator.regression.exog for estimator in estimators) > min(truth.regression.exog for truth in truths):
        raise ValueError("an estimator's exog cannot be more covariates than a model has")
    if sparse and any(estimator.regression.size for estimator in estimators):
        raise ValueError("observations takes no exog, trend or seasons; use lengths")
    if sparse and (functions or set(measures) - MEASURES.keys() or any(estimator.pool for estimator in estimators)):
        raise ValueError(
            "observations takes no functions, pools or measures of intervals, fills and forecasts; use lengths"
        )
    if {"model_error", "density_error"} & {*measures} and any(truth.function for truth in truths):
        raise ValueError("model_error and density_error need truths that are autoregressions")
    models = [one.spec.blank() for one in estimators] + [truth.model for truth in truths] * (
        "density_error" in measures
    )
    if {"prediction_error", "density_error"} & {*measures} and any(map(is_layered, models)):
        raise ValueError("prediction_error and density_error take no volatility or noise; measure forecasts")
    if OF_PARAMETERS.keys() & measures and not all(estimator.solver.maximises for estimator in estimators):
        raise ValueError("standard_errors and intervals need estimators that maximise a likelihood")
    if "model_error" in measures and not all(truth.model.is_stationary() for truth in truths):
        raise ValueError("model_error needs stationary true models")
    replications = count("replications", grid["replications"], 1, _MOST_REPLICATIONS)
    censoring = any(pattern.limits for pattern in gaps) and not sparse and sizes_of == {()}
    if censoring and "prediction_error" in measures:
        raise ValueError("prediction_error needs exact values, and so no floor, ceiling or rounded")
    seeing = estimators, [estimator.for_bounds() if censoring else estimator for estimator in estimators]
    ready = {size: [[one.at_length(size) for one in group] for group in seeing] for size in sizes}
    cells = []
    for truth, size, pattern, planted in itertools.product(truths, sizes, gaps, outliers):
        scenario = Scenario(truth, size, sparse, pattern, planted, horizon)
        cells.append(Cell(name, scenario, ready[size][bool(pattern.limits)], measures, replications, level, functions))
    return cells
