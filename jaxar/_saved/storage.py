"""Save a fit, and load it. Every later release must open what this one writes: see docs/saved-format.md."""

import math
from dataclasses import replace

import numpy as np

from jaxar._data.calendar import regularise
from jaxar._data.calendar.model_dates import calendar_of
from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.terms import Terms
from jaxar._data.transforms import Transform
from jaxar._models.spec import Spec
from jaxar._models.status import Status
from jaxar._models.terms import Wave
from jaxar._results.options import Options
from jaxar._results.scalar.assessment import shared_covariance
from jaxar._results.scalar.pool import Pool
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.workers import progress_bar
from jaxar._saved import labels, outer
from jaxar._saved.archive import require, split
from jaxar._saved.labels import Document

FORMAT = 3

OPTIONS = ("transform", "seed", "chains", "iterations", "tolerance", "dtype")


def with_data(data: Data, content: Document) -> Document:
    notes = {"data": data.notes} | content.get("notes", {})
    return content | {"notes": notes, "data": _write_data(data), "labels": _write_form(data.container)}


def content_of(fit: FitRecord) -> tuple[Document, int]:
    """A fit's document without the data, and the first format that holds it, so that earlier releases can read it."""
    plain = all(cohort.spec.plain for cohort in fit.cohorts) and fit.options.transform != "sqrt"
    plain &= not (fit.data.bounds or fit.data.container.outer or fit.cohorts[0].basis)
    return {
        "options": {name: getattr(fit.options, name) for name in OPTIONS},
        "notes": {"method": fit.notes, "cautions": fit.cautions},
        "models": [_write_cohort(cohort) for cohort in fit.cohorts],
        "basis": (basis := fit.cohorts[0].basis) and with_data(basis.data, {}),
    }, 3 if fit.cohorts[0].pool or fit.widest.layered else 1 if plain else 2


def read_data(document: Document) -> Data:
    return _read_data(document["data"], _read_form(document["labels"]), tuple(document["notes"]["data"]))


def read(document: Document) -> FitRecord:
    notes, options = document["notes"], Options.of(**{name: document["options"][name] for name in OPTIONS})
    data = read_data(document)
    fitted = Transform.of(options.transform).apply(data)
    cohorts = [_read_cohort(record, fitted, options) for record in document["models"]]
    if document.get("basis"):
        basis = read_data(document["basis"])
        pairs = zip(cohorts, document["models"], strict=True)
        cohorts = [replace(cohort, basis=_read_cohort(record["basis"], basis, options)) for cohort, record in pairs]
    members = np.sort(np.concatenate([cohort.members for cohort in cohorts]))
    require(np.array_equal(members, np.arange(len(data))), "the models and the series")
    return FitRecord(data, cohorts, tuple(notes["method"]), tuple(notes["cautions"]))


def _write_data(data: Data) -> Document:
    return {
        "lengths": np.array([len(values) for values in data.values], np.int64),
        "values": np.concatenate(data.values),
        "positions": None if data.times is None else np.concatenate(data.times),
        "rows_inserted": data.inserted,
        "unreadable": [{"series": k, "status": int(code), "detail": text} for k, (code, text) in data.faults.items()],
        "terms": data.terms and _write_terms(data.terms),
        "censored": sorted(data.bounds),
        "bounds": np.concatenate([data.bounds[series] for series in sorted(data.bounds)]) if data.bounds else None,
        "settled": _write_settled(data.settled) if data.settled else None,
    }


def _write_settled(settled: dict[int, np.ndarray]) -> Document:
    lengths = np.array([rows.shape[1] for rows in settled.values()], np.int64)
    return {"series": list(settled), "lengths": lengths, "fills": np.concatenate([rows.T for rows in settled.values()])}


def _write_terms(terms: Terms) -> Document:
    distinct = {id(rows): rows for rows in terms.exog}
    numbers = {key: number for number, key in enumerate(distinct)}
    return {
        "covariates": terms.covariates,
        "exog": np.concatenate(list(distinct.values())),
        "lengths": np.array([len(rows) for rows in distinct.values()], np.int64),
        "exog_of": np.array([numbers[id(rows)] for rows in terms.exog], np.int64),
        "trend": terms.trend,
        "waves": [wave._asdict() for wave in terms.waves],
        "free": terms.free,
        "starts": terms.starts,
        "holidays": terms.holidays,
    }


def _read_terms(record: Document, lengths: np.ndarray) -> Terms:
    covariates, distinct = tuple(record["covariates"]), split(record["exog"], record["lengths"])
    require(record["exog"].shape[1:] == (len(covariates),), "the covariates and their names")
    require(np.array_equal(record["lengths"][record["exog_of"]], lengths), "the covariates and the values")
    exog, waves = [distinct[number] for number in record["exog_of"]], tuple(Wave(**wave) for wave in record["waves"])
    terms = Terms(covariates, exog, record["trend"], waves, record["free"], record.get("starts"))
    terms = replace(terms, holidays=tuple(days) if isinstance(days := record.get("holidays"), list) else days)
    require(terms.free.shape == (len(lengths), len(terms.names)), "the terms and the series")
    return terms


def _read_data(record: Document, container: Container, notes: tuple[str, ...]) -> Data:
    lengths = record["lengths"]
    require(len(lengths) == math.prod(container.shape), "the series and their labels")
    require(record["values"].ndim == 1, "the values and their lengths")
    times = None if record["positions"] is None else split(record["positions"], lengths)
    for series, length in enumerate(lengths if times is None else ()):
        require(len(container.labels(series, length)) == length, "the values and their times")
    faults = {fault["series"]: (Status(fault["status"]), fault["detail"]) for fault in record["unreadable"]}
    terms = _read_terms(record["terms"], lengths) if record.get("terms") else None
    data = Data(split(record["values"], lengths), container, faults, notes, times, record["rows_inserted"], terms)
    if settled := record.get("settled"):
        require((settled["lengths"] <= lengths[settled["series"]]).all(), "the settled fills and the values")
        fills = (rows.T for rows in split(settled["fills"], settled["lengths"]))
        data.settled.update(zip(settled["series"], fills, strict=True))
    if not (censored := record.get("censored")):
        return data
    require(record["bounds"].shape[1:] == (2,), "the bounds and the values")
    return data.with_bounds(dict(zip(censored, split(record["bounds"], lengths[censored]), strict=True)))


def _write_form(container: Container) -> Document:
    return {
        "container": container.kind,
        "polars": container.library == "polars",
        "arrow": container.library == "pyarrow",
        "shape": container.shape,
        "names": None if container.names is None else labels.write_index(container.names),
        "times": None if container.index is None else labels.write_index(container.index),
        "step": container.step,
        "row_order": container.rows,
        "time_column": container.time_column,
        "text": [{"series": k, "cells": list(map(labels.write_cell, cells))} for k, cells in container.texts.items()],
        "items": [_write_form(item) for item in container.items],
        "outer": container.outer and outer.write(container.outer),
    }


def _read_form(record: Document) -> Container:
    form = Container(
        kind=record["container"],
        shape=tuple(record["shape"]),
        library="polars" if record["polars"] else "pyarrow" if record.get("arrow") else "pandas",
        names=None if record["names"] is None else labels.read_index(record["names"]),
        index=None if record["times"] is None else labels.read_index(record["times"]),
        step=record["step"],
        rows=record["row_order"],
        time_column=record["time_column"],
        texts={text["series"]: labels.read_cells(text["cells"]) for text in record["text"]},
        items=tuple(map(_read_form, record["items"])),
        outer=outer.read(record["outer"]) if record.get("outer") else None,
    )
    if form.cube and calendar_of(times := form.cube.times()) and not calendar_of(form.index):
        # Format 2 has counts of seconds or months in the place of a model's dates.
        return replace(form, index=regularise(times, f"{form.step},trust").index)
    return form


def _write_cohort(cohort: Cohort) -> Document:
    spec, estimates = cohort.spec, cohort.estimates
    return {
        "family": spec.family,
        "order": spec.order,
        "lags": spec.lags,
        "components": spec.components,
        "random_walk": spec.random_walk,
        "censored": spec.censored,
        "volatility": spec.volatility,
        "noise": spec.noise,
        "method": cohort.solver.name,
        "series": cohort.members,
        "seed_offset": cohort.offset,
        "fixed": {name: np.asarray(values) for name, values in spec.known.items()},
        "conditioned_on": np.asarray(spec.presample, np.int64),
        "free_lags": np.asarray(spec.free_lags, np.int64),
        "status": estimates.status,
        "iterations": estimates.iterations,
        "parameters": spec.names,
        "trace": estimates.trace,
        "basis": cohort.basis and _write_cohort(cohort.basis),
        "pool": cohort.pool and _write_pool(cohort.pool),
    }


def _write_pool(pool: Pool) -> Document:
    """A pool with its covariance, since the series that are saved may be only some of those that decide it."""
    with progress_bar(pool.size, False, "standard errors") as bar:
        return {"names": pool.names, "size": pool.size, "covariance": shared_covariance(pool, bar)}


def _read_cohort(record: Document, fitted: Data, options: Options) -> Cohort:
    form = {name: record[name] for name in ("order", "family", "components", "random_walk")}
    spec = Spec.of(
        **form, lags=record.get("lags"), volatility=record.get("volatility", False), noise=record.get("noise")
    )
    spec = replace(
        spec.with_terms(len(fitted.terms.names) if fitted.terms else 0),
        free_terms=fitted.terms and fitted.terms.free[record["series"]].astype(float),
        presample=record["conditioned_on"].astype(float),
        free_lags=record["free_lags"].astype(float),
        known=record["fixed"],
        censored=record.get("censored", False),
    )
    members, status, iterations = record["series"], record["status"], record["iterations"]
    each = (status, iterations, spec.presample, spec.free_lags, *spec.known.values())
    require(all(len(values) == len(members) for values in each), "the estimates and the series")
    require(record["trace"].shape == ((iterations + 1).sum(), spec.size), "the trace and the iterations")
    require(np.isin(status, list(Status)).all(), "the statuses and their codes")
    trace = record["trace"][:, [record["parameters"].index(name) for name in spec.names]]
    estimates = Estimates(status, iterations, np.ascontiguousarray(trace))
    solver = options.solver(spec, record["method"])
    pool = (pool := record.get("pool")) and Pool(
        tuple(pool["names"]), pool["size"], known={"covariance": pool["covariance"]}
    )
    return Cohort(fitted, members, spec, solver, options, estimates, record["seed_offset"], pool=pool)
