"""Fits and choices as JSON. The keys are documented in docs/commands.md, and are kept for good."""

import json
import math
from typing import Any

import numpy as np

from jaxar._fitting.part import Part
from jaxar._fitting.result import Fit
from jaxar._fitting.select import Choice
from jaxar._models.status import Status
from jaxar._version import __version__

_MEASURES = ("converged", "iterations", "observed", "missing", "log_likelihood", "aic", "bic")


def of_fit(fit: Fit, notes: tuple[str, ...]) -> dict[str, Any]:
    rows, records = fit.to_frame().to_dict("records"), {}
    errors = np.ravel(fit.log_likelihood(return_error=True)[1])
    for part in fit._parts:
        target = part.job.target
        for member in part.job.members:
            row, status = rows[member], Status(fit._status[member])
            records[member] = {
                "name": fit._data.form.name(member),
                "family": target.family,
                "order": target.order,
                "components": target.components,
                "method": part.job.method,
                "status": status.name.lower(),
                "message": status.message,
                "parameters": _parameters(fit, part, row, ""),
                "standard_errors": _parameters(fit, part, row, "se_"),
                **{key: row[key] for key in _MEASURES},
                "log_likelihood_error": errors[member],
            }
    return {
        "version": __version__,
        "transform": fit._options.transform,
        "notes": list(dict.fromkeys((*notes, *fit.notes))),
        "series": [records[member] for member in sorted(records)],
    }


def _parameters(fit: Fit, part: Part, row: dict[str, Any], prefix: str) -> dict[str, Any]:
    """A series' own parameters, from a row that is written for the widest model of the batch."""
    grouped: dict[str, Any] = {"intercept": None, "phi": []}
    names = fit.parameter_names
    for name, column in zip(part.job.target.names, part.columns_in(fit._widest), strict=True):
        kind, indexed, _ = name.partition("[")
        value = row.get(prefix + names[column])
        grouped[kind] = [*grouped.get(kind, ()), value] if indexed else value
    return grouped


def of_choice(choice: Choice, notes: tuple[str, ...]) -> dict[str, Any]:
    record = {"criterion": choice.criterion, **of_fit(choice.fit, notes)}
    for position, series in enumerate(record["series"]):
        series["candidates"] = choice._table.loc[position:position].to_dict("records")
    return record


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
