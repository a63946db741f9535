"""Save a fit, and load it. Every later release must open what this one writes: see docs/files.md."""

import math
import zipfile
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from jaxar._data.data import Data
from jaxar._data.forms import Form
from jaxar._data.transforms import Transform
from jaxar._estimators.target import Target
from jaxar._files.atomic import PathLike
from jaxar._files.saved import archive, labels
from jaxar._files.saved.labels import Record
from jaxar._fitting.estimates import Estimates
from jaxar._fitting.job import Job
from jaxar._fitting.options import METHODS, Options
from jaxar._fitting.part import Part
from jaxar._fitting.result import Fit
from jaxar._models.status import Status
from jaxar._version import __version__

FORMAT = 1

_OPTIONS = ("transform", "seed", "chains", "iterations", "tolerance", "dtype")
# What zipfile, json, NumPy and pandas raise on content that is not what it should be.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


def save(fit: Fit, path: PathLike) -> None:
    document = {
        "format": FORMAT,
        "written_by": __version__,
        "options": {name: getattr(fit._options, name) for name in _OPTIONS},
        "notes": {"data": fit._data.notes, "method": fit._notes, "cautions": fit._cautions},
        "data": _write_data(fit._data),
        "labels": _write_form(fit._data.form),
        "models": [_write_part(part) for part in fit._parts],
    }
    archive.write(document, path)


def load(path: PathLike) -> Fit:
    """The fit that `Fit.save` wrote, with its data and labels. No code in the file is ever run.

    Raises:
        ValueError: If the file is not a saved fit, is damaged, or is from a newer release.
        OSError: If it cannot be opened.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                header = archive.header(members)
                if header["format"] <= FORMAT:
                    return _read(archive.read(members))
        except _DAMAGE as error:
            if not archive.is_archive(path):
                raise ValueError(f"{path} is not a fit that jaxar saved.") from error
            raise ValueError(f"{path} is a saved fit, but is damaged or incomplete ({error!r}).") from error
    raise ValueError(
        f"{path} was saved in format {header['format']} by jaxar {header.get('written_by')}, and jaxar "
        f"{__version__} reads up to format {FORMAT}. Upgrade jaxar."
    )


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} do not match")


def _read(document: Record) -> Fit:
    notes, options = document["notes"], Options.of(**{name: document["options"][name] for name in _OPTIONS})
    data = _read_data(document["data"], _read_form(document["labels"]), tuple(notes["data"]))
    fitted = Transform.of(options.transform).apply(data)
    parts = [_read_part(record, fitted, options) for record in document["models"]]
    members = np.sort(np.concatenate([part.job.members for part in parts]))
    _require(np.array_equal(members, np.arange(len(data))), "the models and the series")
    return Fit(data, parts, tuple(notes["method"]), tuple(notes["cautions"]))


def _write_data(data: Data) -> Record:
    return {
        "lengths": np.array([len(values) for values in data.values], np.int64),
        "values": np.concatenate(data.values),
        "positions": None if data.times is None else np.concatenate(data.times),
        "rows_inserted": data.inserted,
        "unreadable": [
            {"series": series, "status": int(status), "detail": detail}
            for series, (status, detail) in data.faults.items()
        ],
    }


def _read_data(record: Record, form: Form, notes: tuple[str, ...]) -> Data:
    lengths = record["lengths"]
    _require(len(lengths) == math.prod(form.shape), "the series and their labels")

    def split(joined: np.ndarray) -> list[np.ndarray]:
        _require(joined.shape == (lengths.sum(),), "the values and their lengths")
        return np.split(joined, np.cumsum(lengths)[:-1])

    times = None if record["positions"] is None else split(record["positions"])
    for series, length in enumerate(lengths if times is None else ()):
        _require(len(form.labels(series, length)) == length, "the values and their times")
    faults = {own["series"]: (Status(own["status"]), own["detail"]) for own in record["unreadable"]}
    return Data(split(record["values"]), form, faults, notes, times, record["rows_inserted"])


def _write_form(form: Form) -> Record:
    return {
        "container": form.kind,
        "polars": form.polars,
        "shape": form.shape,
        "names": None if form.names is None else labels.write_index(form.names),
        "times": None if form.index is None else labels.write_index(form.index),
        "step": form.step,
        "row_order": form.rows,
        "time_column": form.time_column,
        "text": [
            {"series": series, "cells": [labels.write_cell(cell) for cell in cells]}
            for series, cells in form.texts.items()
        ],
        "items": [_write_form(item) for item in form.items],
    }


def _read_form(record: Record) -> Form:
    return Form(
        kind=record["container"],
        shape=tuple(record["shape"]),
        polars=record["polars"],
        names=None if record["names"] is None else labels.read_index(record["names"]),
        index=None if record["times"] is None else labels.read_index(record["times"]),
        step=record["step"],
        rows=record["row_order"],
        time_column=record["time_column"],
        texts={own["series"]: labels.read_cells(own["cells"]) for own in record["text"]},
        items=tuple(map(_read_form, record["items"])),
    )


def _write_part(part: Part) -> Record:
    job, target, estimates = part.job, part.job.target, part.estimates
    return {
        "family": target.family,
        "order": target.order,
        "components": target.components,
        "random_walk": target.random_walk,
        "method": job.method,
        "series": job.members,
        "seed_offset": job.offset,
        "fixed": {name: np.asarray(values) for name, values in target.known.items()},
        "conditioned_on": np.asarray(target.presample, np.int64),
        "free_lags": np.asarray(target.lags, np.int64),
        "status": estimates.status,
        "iterations": estimates.iterations,
        "parameters": target.names,
        "trace": estimates.trace,
    }


def _read_part(record: Record, fitted: Data, options: Options) -> Part:
    target = replace(
        Target.of(record["order"], record["family"], record["components"], random_walk=record["random_walk"]),
        presample=record["conditioned_on"].astype(float),
        lags=record["free_lags"].astype(float),
        known=record["fixed"],
    )
    members, status, iterations = record["series"], record["status"], record["iterations"]
    each = (status, iterations, target.presample, target.lags, *target.known.values())
    _require(all(len(values) == len(members) for values in each), "the estimates and the series")
    _require(record["trace"].shape == ((iterations + 1).sum(), target.size), "the trace and the iterations")
    _require(np.isin(status, list(Status)).all(), "the statuses and their codes")
    _require(record["method"] in METHODS[target.family], "the method and the family")
    trace = record["trace"][:, [record["parameters"].index(name) for name in target.names]]
    job = Job(fitted, members, target, record["method"], options, record["seed_offset"])
    return Part(job, Estimates(status, iterations, np.ascontiguousarray(trace)))
