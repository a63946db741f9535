"""A fit as a table and as text."""

import textwrap
from collections import Counter
from collections.abc import Iterable
from html import escape
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.extras import optional
from jaxar._data.limits import is_bounded
from jaxar._models.ar import every_lag, is_subset
from jaxar._models.checks import tails
from jaxar._models.status import Status
from jaxar._results.assessment import Assessment
from jaxar._results.explosion import largest_roots
from jaxar._results.record import Cohort, FitRecord
from jaxar._runtime.buckets import extent

_WIDTH = 72
_SHOWN = 8


def wald(errors: np.ndarray, level: float) -> np.ndarray:
    return NormalDist().inv_cdf(tails(level)[1]) * errors


def limits(names: tuple[str, ...], values: np.ndarray, reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intervals that are symmetric on a scale that keeps each parameter in its range."""
    kinds = np.array([name.partition("[")[0] for name in names])

    def limit(reach: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            # In log(1 + 1/nu) the Gaussian lies at a finite distance, and an interval can reach it.
            tail = np.maximum(np.log1p(1 / values) - reach / (values * (values + 1)), 0)
            by_kind = {
                "sigma2": values * np.exp(reach / values),
                "nu": 1 / np.expm1(tail),
                "weights": 1 / (1 + (1 / values - 1) * np.exp(-reach / (values * (1 - values)))),
            }
        cases = np.broadcast_arrays(reach == 0, *(kinds == kind for kind in by_kind))
        return np.select(cases, [values, *by_kind.values()], values + reach)

    return limit(-reaches), limit(reaches)


def _counts(record: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """The exact values of each fitted series, and the missing ones between the first and the last."""
    data = record.fitted
    observed, spans = np.zeros((2, len(data)), int)
    for series, values in enumerate(data.values):
        observed[series], (start, stop) = len(values) - np.count_nonzero(np.isnan(values)), extent(values)
        spans[series] = stop - start if data.times is None or not stop else np.ptp(data.times[series][start:stop]) + 1
    return observed - _censored(record), spans - observed


def _censored(record: FitRecord) -> np.ndarray:
    counts = np.zeros(len(record.data), int)
    counts[list(record.fitted.bounds)] = [is_bounded(own).sum() for own in record.fitted.bounds.values()]
    return counts


def frame(assessment: Assessment, inference: bool) -> pd.DataFrame:
    record = assessment.record
    names, columns = record.names, {}
    for name, blank in {"family": None, "order": 0, "components": 0}.items() if len(_models(record)) > 1 else ():
        columns[name] = record.collect(lambda cohort, name=name: getattr(cohort.spec, name), blank=blank)
    columns |= dict(zip(names, record.parameters.T, strict=True))
    if inference:
        assessment.complete()
        if assessment.has_errors:
            columns |= {f"se_{name}": errors for name, errors in zip(names, assessment.errors.T, strict=True)}
        columns |= {"log_likelihood": assessment.likelihoods[:, 0], "aic": assessment.aic(), "bic": assessment.bic()}
    columns["observed"], columns["missing"] = _counts(record)
    columns |= {"censored": _censored(record)} if record.data.bounds else {}
    columns |= {"iterations": record.iterations, "converged": record.status <= Status.NU_AT_BOUND}
    columns["status"] = pd.Series(record.status).map({int(code): code.name.lower() for code in Status}).to_numpy()
    return pd.DataFrame(columns, record.data.container.series_index())


def dataset(assessment: Assessment, inference: bool) -> Any:
    record, xarray = assessment.record, optional("xarray", "A Dataset")
    table, cube = frame(assessment, inference).assign(status=record.status), record.data.container.cube
    data = (
        xarray.Dataset({name: cube.maps(own.to_numpy(), {}) for name, own in table.items()})
        if cube
        else table.to_xarray()
    )
    data["status"].attrs |= {
        "flag_values": list(map(int, Status)),
        "flag_meanings": " ".join(own.name.lower() for own in Status),
    }
    return data


def as_html(caption: str, table: pd.DataFrame, remarks: Iterable[str] = ()) -> str:
    """For a notebook, which must not take a name with dollar signs for a formula."""
    lines = "".join(f"<p>{escape(own)}</p>" for own in remarks)
    body = table.to_html(max_rows=2 * _SHOWN if len(table) > 60 else None, float_format="{:.6g}".format, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(caption)}</b></p>{body}{lines}</div>'


def html(assessment: Assessment) -> str:
    record = assessment.record
    if record.data.container.shape:
        return as_html(title(record), frame(assessment, False).drop(columns="converged"), record.all_notes)
    table = pd.DataFrame({"estimate": record.parameters[0]}, pd.Index(record.names))
    if assessment.has_errors:
        table["std. error"] = assessment.errors[0]
        table["2.5%"], table["97.5%"] = limits(record.names, record.parameters[0], assessment.reaches(0.95)[0])
    return as_html(title(record), table, (f"Status: {Status(record.status[0]).message}.", *record.all_notes))


def _model(cohort: Cohort) -> str:
    spec = cohort.spec
    size, root = f" of {spec.components}" * spec.law.has_components, " with a unit root" * spec.random_walk
    lags = f" at lags {', '.join(map(str, spec.lags))}" if is_subset(spec.lags) else f"({spec.order})"
    return f"{spec.law.title}{size} AR{lags}{root}{' with regression terms' * bool(spec.terms)}"


def _models(record: FitRecord) -> list[str]:
    return list(dict.fromkeys(map(_model, record.cohorts)))


def title(record: FitRecord) -> str:
    container, transform, models = record.data.container, record.options.transform, _models(record)
    solvers = " and ".join(dict.fromkeys(cohort.solver.title for cohort in record.cohorts))
    model = f"{models[0]} by {solvers}" if len(models) == 1 else f"{len(models)} different models"
    subject = f"{len(record.data):,} series" if container.shape else container.describe(0)
    return f"{model}, for {subject}" + (f" ({transform})" if transform else "")


def _parameter_lines(assessment: Assessment, singular: bool) -> list[str]:
    spec, values = assessment.record.widest, assessment.record.parameters[0]
    errors = assessment.errors[0] if assessment.has_errors else np.full(spec.size, np.nan)
    lower, upper = limits(spec.names, values, assessment.reaches(0.95)[0] if assessment.has_errors else errors)
    names = assessment.record.names
    width = max(*map(len, names), 12)
    lines = [f"{'':<{width}}{'estimate':>15}{'std. error':>15}{'[2.5%':>15}{'97.5%]':>15}"]
    for name, value, error, low, high in zip(names, values, errors, lower, upper, strict=True):
        if singular or not assessment.has_errors:
            rest = f"{'singular information' if singular else 'none for this method':>30}"
        elif np.isnan(error) or error == 0:
            rest = f"{'fixed' if error == 0 else 'at its bound':>15}"
        else:
            rest = f"{error:>15.4g}{low:>15.6g}{high:>15.6g}"
        if name != "intercept" or not spec.law.has_components:
            lines.append(f"{name:<{width}}{value:>15.6g}{rest}")
    return lines


def _one(assessment: Assessment) -> list[str]:
    assessment.complete()
    record, (value, error) = assessment.record, assessment.likelihoods[0]
    ((observed,), (missing,)), (cohort,) = _counts(record), record.cohorts
    left = {"observed": f"{observed:,}", "missing": f"{missing:,}", "iterations": f"{record.iterations[0]:,}"}
    right = {
        "log-likelihood": f"{value:.2f}" + (f" +/- {error:.2f}" if error >= 0.005 else ""),
        "AIC": f"{assessment.aic()[0]:.2f}",
        "BIC": f"{assessment.bic()[0]:.2f}",
    }
    facts = [f"{a:<12}{b:>15}{'':8}{c:<15}{d:>22}" for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)]
    facts[1:1] = [f"{'censored':<12}{own:>15,}" for own in _censored(record) if own]
    remarks = [f"Status: {Status(record.status[0]).message}."]
    if not cohort.spec.random_walk and largest_roots(every_lag(cohort.model()))[0] > 1:
        remarks.append(
            "The model is explosive, so its forecasts grow without limit. "
            "A price is usually fitted as a random walk or by its log returns."
        )
    if singular := assessment.has_errors and bool(assessment.uncertainties[0].singular[0]):
        remarks.append(
            "The data cannot tell some parameters apart, so there are no standard errors. Try a simpler model."
        )
    lines = _parameter_lines(assessment, singular)
    return [*facts, "-" * len(lines[0]), *lines, "-" * len(lines[0]), *_wrapped(remarks, record)]


def _many(assessment: Assessment) -> list[str]:
    """Only the rows that are shown pay for standard errors and likelihoods."""
    record, rest = assessment.record, len(assessment.record.data) - _SHOWN
    cohorts = [cohort.take(np.flatnonzero(cohort.members < _SHOWN)) for cohort in record.cohorts]
    table = frame(Assessment(FitRecord(record.data, cohorts)) if rest > 0 else assessment, True).iloc[:_SHOWN]
    for name in record.names if assessment.has_errors else ():
        table[name] = list(map(_with_error, table[name], table.pop(f"se_{name}")))
    lines = table.drop(columns="converged").to_string(float_format=lambda value: f"{value:.6g}").splitlines()
    remarks = [f"... and {rest:,} more, which to_frame() lists."] * (rest > 0)
    brackets = "Standard errors are in brackets; (-) is a parameter at its bound or singular information."
    remarks += [brackets] * assessment.has_errors
    remarks += [f"{count:,} series: {Status(code).message}." for code, count in sorted(Counter(record.status).items())]
    return [*lines, "-" * _WIDTH, *_wrapped(remarks, record)]


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "NaN"
    return f"{value:.5g} ({'-' if np.isnan(error) else 'fixed' if error == 0 else format(error, '.2g')})"


def _wrapped(remarks: list[str], record: FitRecord) -> list[str]:
    return [line for remark in (*remarks, *record.all_notes) for line in textwrap.wrap(remark, _WIDTH)]


def text(assessment: Assessment) -> str:
    lines = (_many if assessment.record.data.container.shape else _one)(assessment)
    return "\n".join([title(assessment.record), "=" * _WIDTH, *lines])
