"""Fits and choices as JSON. The keys are documented in docs/commands.md, and are kept for good."""

import json
import math
from typing import Any

import numpy as np

from jaxar._api.base import posterior_of
from jaxar._api.result import BaseFit, facts_of
from jaxar._api.select import Choice, candidates_of
from jaxar._api.var import VarChoice
from jaxar._version import __version__


def of_fit(fit: BaseFit, notes: tuple[str, ...]) -> dict[str, Any]:
    about = {"version": __version__, "transform": posterior_of(fit).transform}
    return about | {"notes": list(dict.fromkeys((*notes, *fit.notes)))} | facts_of(fit)


def of_choice(choice: Choice, notes: tuple[str, ...]) -> dict[str, Any]:
    record = {"criterion": choice.criterion, **of_fit(choice.fit, notes)}
    for position, series in enumerate(record["series"]):
        series["candidates"] = candidates_of(choice).loc[position:position].to_dict("records")
    return record


def of_var_choice(choice: VarChoice, notes: tuple[str, ...]) -> dict[str, Any]:
    return of_fit(choice.fit, notes) | {"criterion": choice.criterion, "candidates": choice.table.to_dict("records")}


def as_json(record: dict[str, Any]) -> str:
    return json.dumps(_strict(record), indent=2, allow_nan=False, default=str)


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
