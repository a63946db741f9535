"""A config, checked and spread into cells."""

import itertools
import json
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxar._models.checks import count
from jaxar._runtime.workers import MAX_SEED
from jaxar._sweep.entries import Entry, check_distinct, check_keys, choice, expand, listed, located
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.measures import MEASURES
from jaxar._sweep.scenario import Contamination, Pattern, Scenario, Truth

# A key holds the replication and the purpose in 32 bits.
_MOST_REPLICATIONS = 2**28
_MOST_SIZE = 2**24
_GRID_KEYS = (
    "replications",
    "models",
    "lengths",
    "observations",
    "gaps",
    "outliers",
    "estimators",
    "measures",
)


@dataclass(frozen=True)
class Cell:
    """One scenario, and the estimators that all see its series."""

    grid: str
    scenario: Scenario
    estimators: list[Estimator]
    measures: tuple[str, ...]
    replications: int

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
        settings = json.loads(json.dumps(source, default=_plain))
        check_keys(settings, ("seed", "chunk", "grids", *_GRID_KEYS))
        chunk = count("chunk", settings.pop("chunk"), 1, _MOST_REPLICATIONS) if "chunk" in settings else None
        seed = count("seed", settings.setdefault("seed", 0), 0, MAX_SEED)
        shared = {key: settings[key] for key in _GRID_KEYS if key in settings}
        if "grids" not in settings:
            return cls(settings, seed, chunk, _cells("main", shared))
        cells, grids = [], listed("grids", settings["grids"])
        for place, grid in enumerate(grids):
            with located(f"grids[{place}]"):
                check_keys(grid, ("name", *_GRID_KEYS), ("name",))
                if not isinstance(grid["name"], str):
                    raise ValueError(f"name must be text, not {grid['name']!r}")
                cells += _cells(grid["name"], shared | grid)
        check_distinct("grids: the name", [grid["name"] for grid in grids])
        return cls(settings, seed, chunk, cells)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping | range):
        return dict(value) if isinstance(value, Mapping) else list(value)
    raise ValueError(f"a config holds numbers, text, lists and tables, not {value!r}")


def _cells(name: str, grid: Entry) -> list[Cell]:
    check_keys(grid, ("name", *_GRID_KEYS), ("replications", "models", "estimators"))
    if (sparse := "observations" in grid) == ("lengths" in grid):
        raise ValueError("give either lengths or observations")
    key = "observations" if sparse else "lengths"
    sizes = [count(key, size, 2, _MOST_SIZE) for size in listed(key, grid[key])]
    measures = grid.get("measures", [])
    measures = measures if isinstance(measures, list) else [measures]
    measures = tuple(choice("each of measures", measure, MEASURES) for measure in measures)
    check_distinct(f"{key}:", sizes)
    check_distinct("measures:", measures)
    truths = expand("models", grid["models"], Truth.of, "name")
    gaps = expand("gaps", grid.get("gaps", {"kind": "none"}), Pattern.of, "kind")
    outliers = expand("outliers", grid.get("outliers", {"kind": "none"}), Contamination.of, "kind")
    estimators = expand("estimators", grid["estimators"], Estimator.of, "method")
    sizes_of = {truth.model.intercept.shape for truth in truths}
    sizes_of |= {estimator.spec.blank().intercept.shape for estimator in estimators}
    if len(sizes_of) > 1 or (sizes_of != {()} and measures):
        raise ValueError("a grid with a vector model needs estimators whose series is its size, and takes no measures")
    if sparse and any(not estimator.solver.stationary for estimator in estimators):
        raise ValueError("observations needs family 'gaussian' and method 'exact'; use lengths for others")
    if max(estimator.regression.exog for estimator in estimators) > min(truth.regression.exog for truth in truths):
        raise ValueError("an estimator's exog cannot be more covariates than a model has")
    if sparse and any(estimator.regression.size for estimator in estimators):
        raise ValueError("observations takes no exog, trend or seasons; use lengths")
    if "model_error" in measures and not all(truth.model.is_stationary() for truth in truths):
        raise ValueError("model_error needs stationary true models")
    replications = count("replications", grid["replications"], 1, _MOST_REPLICATIONS)
    censoring = any(pattern.limits for pattern in gaps) and not sparse and sizes_of == {()}
    if censoring and "prediction_error" in measures:
        raise ValueError("prediction_error needs exact values, and so no floor, ceiling or rounded")
    seeing = estimators, [estimator.for_bounds() if censoring else estimator for estimator in estimators]
    return [
        Cell(
            name, Scenario(truth, size, sparse, pattern, planted), seeing[bool(pattern.limits)], measures, replications
        )
        for truth, size, pattern, planted in itertools.product(truths, sizes, gaps, outliers)
    ]
