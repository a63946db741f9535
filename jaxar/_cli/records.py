"""Fits and choices as JSON. The keys are documented in docs/commands.md, and are kept for good."""

import json
import math
from typing import Any

import numpy as np

from jaxar._api.result import Fit, laws_of, record_of
from jaxar._api.select import Choice, candidates_of
from jaxar._models.status import Status
from jaxar._results.record import Cohort, FitRecord
from jaxar._version import __version__

_MEASURES = ("converged", "iterations", "observed", "missing", "log_likelihood", "aic", "bic")


def of_fit(fit: Fit, notes: tuple[str, ...]) -> dict[str, Any]:
    rows, records, record = fit.to_frame().to_dict("records"), {}, record_of(fit)
    errors = laws_of(fit).assessment.likelihoods[:, 1]
    for cohort in record.cohorts:
        spec = cohort.spec
        for member in cohort.members:
            row, status = rows[member], Status(record.status[member])
            records[member] = {
                "name": record.data.container.name(member),
                "family": spec.family,
                "order": spec.order,
                "lags": spec.lags,
                "terms": record.data.terms.names if record.data.terms else (),
                "components": spec.components,
                "method": cohort.solver.name,
                "status": status.name.lower(),
                "message": status.message,
                "parameters": _parameters(record, cohort, row, ""),
                "standard_errors": _parameters(record, cohort, row, "se_"),
                **{key: row[key] for key in _MEASURES},
                "censored": row.get("censored", 0),
                "log_likelihood_error": errors[member],
            }
    return {
        "version": __version__,
        "transform": record.options.transform,
        "notes": list(dict.fromkeys((*notes, *fit.notes))),
        "series": [records[member] for member in sorted(records)],
    }


def _parameters(record: FitRecord, cohort: Cohort, row: dict[str, Any], prefix: str) -> dict[str, Any]:
    """A series' own parameters, from a row that is written for the widest model of the batch."""
    grouped: dict[str, Any] = {"intercept": None, "phi": []}
    names = record.names
    for name, column in zip(cohort.spec.names, cohort.columns_in(record.widest), strict=True):
        kind, indexed, _ = name.partition("[")
        value = row.get(prefix + names[column])
        grouped[kind] = [*grouped.get(kind, ()), value] if indexed else value
    return grouped


def of_choice(choice: Choice, notes: tuple[str, ...]) -> dict[str, Any]:
    record = {"criterion": choice.criterion, **of_fit(choice.fit, notes)}
    for position, series in enumerate(record["series"]):
        series["candidates"] = candidates_of(choice).loc[position:position].to_dict("records")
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
