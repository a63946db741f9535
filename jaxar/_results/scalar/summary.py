"""A fit as a table and as text."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.limits import is_bounded
from jaxar._models.ar import every_lag, is_subset
from jaxar._models.status import Status
from jaxar._results.assessment import SINGULAR, as_html, limits
from jaxar._results.diagnostics import complaints
from jaxar._results.explosion import largest_roots
from jaxar._results.scalar.assessment import ScalarAssessment
from jaxar._results.scalar.posterior import ScalarPosterior
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime.buckets import extent

_WIDTH = 72
_SHOWN = 8


def _counts(record: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    """How many exact values each fitted series has, and how many missing ones between its first and its last."""
    data = record.fitted
    observed, spans = np.zeros((2, len(data)), int)
    for series, values in enumerate(data.values):
        observed[series], (start, stop) = len(values) - np.count_nonzero(np.isnan(values)), extent(values)
        spans[series] = stop - start if data.times is None or not stop else np.ptp(data.times[series][start:stop]) + 1
    return observed - _censored(record), spans - observed


def _censored(record: FitRecord) -> np.ndarray:
    counts = np.zeros(len(record.data), int)
    counts[list(record.fitted.bounds)] = [is_bounded(pairs).sum() for pairs in record.fitted.bounds.values()]
    return counts


def frame(assessment: ScalarAssessment, inference: bool) -> pd.DataFrame:
    record, columns = assessment.record, {}
    for name, blank in {"family": None, "order": 0, "components": 0}.items() if len(_models(record)) > 1 else ():
        columns[name] = record.collect(lambda cohort, name=name: getattr(cohort.spec, name), blank=blank)
    if inference:
        assessment.complete()
    counts: dict[str, Any] = dict(zip(("observed", "missing"), _counts(record), strict=True))
    counts |= {"censored": _censored(record)} if record.data.bounds else {}
    columns |= assessment.columns(inference, counts)
    return pd.DataFrame(columns, record.data.container.series_index())


def html(assessment: ScalarAssessment) -> str:
    record = assessment.record
    if record.data.container.shape:
        return as_html(title(record), frame(assessment, False).drop(columns="converged"), record.remarks)
    table = pd.DataFrame({"estimate": record.parameters[0]}, pd.Index(record.names))
    if assessment.has_errors:
        table["std. error"] = assessment.errors[0]
        table["2.5%"], table["97.5%"] = limits(record.names, record.parameters[0], assessment.reaches(0.95)[0])
    return as_html(title(record), table, (f"Status: {Status(record.status[0]).message}.", *record.remarks))


def _model(cohort: Cohort) -> str:
    spec = cohort.spec
    size, root = f" of {spec.components}" * spec.law.has_components, " with a unit root" * spec.random_walk
    lags = f" at lags {', '.join(map(str, spec.lags))}" if is_subset(spec.lags) else f"({spec.order})"
    extras = ["regression terms"] * bool(spec.terms) + ["volatility"] * spec.volatility
    extras += [f"{noise.title} noise"] if (noise := spec.blank().noise) else []
    return f"{spec.law.title}{size} AR{lags}{root}{' with ' * bool(extras)}{' and '.join(extras)}"


def _models(record: FitRecord) -> list[str]:
    return list(dict.fromkeys(map(_model, record.cohorts)))


def title(record: FitRecord) -> str:
    container, transform, models = record.data.container, record.options.transform, _models(record)
    solvers = " and ".join(dict.fromkeys(cohort.solver.title for cohort in record.cohorts))
    model = f"{models[0]} by {solvers}" if len(models) == 1 else f"{len(models)} different models"
    subject = f"{len(record.data):,} series" if container.shape else container.describe(0)
    return f"{model}, for {subject}" + (f" ({transform})" if transform else "")


def _parameter_lines(assessment: ScalarAssessment, singular: bool) -> list[str]:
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


def _complaints(record: FitRecord) -> list[str]:
    """What the series that are shown fail badly. Under a volatility or noise that takes a filter, and `diagnose`."""
    shown = range(min(len(record.data), _SHOWN))
    return [] if record.widest.layered else [*complaints(ScalarPosterior(record.only(shown)), shown)]


def _one(assessment: ScalarAssessment) -> list[str]:
    """The lines that describe the fit of a lone series."""
    assessment.complete()
    record, (value, error) = assessment.record, assessment.likelihoods[0]
    ((observed,), (missing,)), (cohort,) = _counts(record), record.cohorts
    left = {"observed": f"{observed:,}", "missing": f"{missing:,}", "iterations": f"{record.iterations[0]:,}"}
    right = {
        "log-likelihood": f"{value:.2f}" + (f" +/- {error:.2f}" if error >= 0.005 else ""),
        "AIC": f"{assessment.criterion('aic')[0]:.2f}",
        "BIC": f"{assessment.criterion('bic')[0]:.2f}",
    }
    facts = [f"{a:<12}{b:>15}{'':8}{c:<15}{d:>22}" for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)]
    facts[1:1] = [f"{'censored':<12}{count:>15,}" for count in _censored(record) if count]
    remarks = [f"Status: {Status(record.status[0]).message}."]
    if not cohort.spec.random_walk and largest_roots(every_lag(cohort.model()))[0] > 1:
        advice = "A price is usually fitted as a random walk or by its log returns."
        remarks.append(f"The model is explosive, so its forecasts grow without limit. {advice}")
    if singular := assessment.has_errors and bool(assessment.uncertainties[0].singular[0]):
        remarks.append(f"{SINGULAR} Try a simpler model.")
    lines, remarks = _parameter_lines(assessment, singular), [*remarks, *_complaints(record)]
    return [*facts, "-" * len(lines[0]), *lines, "-" * len(lines[0]), *_wrapped(remarks, record)]


def _many(assessment: ScalarAssessment) -> list[str]:
    """The lines that describe a batch. Only the rows that are shown pay for standard errors and likelihoods."""
    record, rest = assessment.record, len(assessment.record.data) - _SHOWN
    table = frame(ScalarAssessment(record.only(range(_SHOWN))) if rest > 0 else assessment, True).iloc[:_SHOWN]
    for name in record.names if assessment.has_errors else ():
        table[name] = list(map(_with_error, table[name], table.pop(f"se_{name}")))
    lines = table.drop(columns="converged").to_string(float_format=lambda value: f"{value:.6g}").splitlines()
    remarks = [f"... and {rest:,} more, which to_frame() lists."] * (rest > 0)
    brackets = "Standard errors are in brackets; (-) is a parameter at its bound or singular information."
    remarks += [brackets] * assessment.has_errors
    remarks += [f"{count:,} series: {Status(code).message}." for code, count in sorted(Counter(record.status).items())]
    remarks += _complaints(record)
    return [*lines, "-" * _WIDTH, *_wrapped(remarks, record)]


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "NaN"
    return f"{value:.5g} ({'-' if np.isnan(error) else 'fixed' if error == 0 else format(error, '.2g')})"


def _wrapped(remarks: list[str], record: FitRecord) -> list[str]:
    return [line for remark in (*remarks, *record.remarks) for line in textwrap.wrap(remark, _WIDTH)]


def text(assessment: ScalarAssessment) -> str:
    lines = (_many if assessment.record.data.container.shape else _one)(assessment)
    return "\n".join([title(assessment.record), "=" * _WIDTH, *lines])


def facts(assessment: ScalarAssessment) -> dict[str, Any]:
    """The estimates as plain values for JSON. The keys are documented in docs/commands.md, and are kept for good."""
    rows, found, record = frame(assessment, True).to_dict("records"), {}, assessment.record
    copied = "converged", "iterations", "observed", "missing", "log_likelihood", "aic", "bic"
    for cohort in record.cohorts:
        for member in cohort.members:
            row, spec = rows[member], cohort.spec
            found[member] = {
                "name": record.data.container.name(member),
                **{key: getattr(spec, key) for key in ("family", "order", "lags")},
                **({"volatility": spec.volatility, "noise": spec.noise} if spec.layered else {}),
                "terms": record.data.terms.names if record.data.terms else (),
                "components": spec.components,
                "method": cohort.solver.name,
                "status": row["status"],
                "message": Status(record.status[member]).message,
                "parameters": _parameters(record, cohort, row, ""),
                "standard_errors": _parameters(record, cohort, row, "se_"),
                **{key: row[key] for key in copied},
                "censored": row.get("censored", 0),
                "log_likelihood_error": assessment.likelihoods[member, 1],
            }
    return {"series": [found[member] for member in sorted(found)]}


def _parameters(record: FitRecord, cohort: Cohort, row: dict[str, Any], prefix: str) -> dict[str, Any]:
    """A series' own parameters, from a row that is written for the widest model of the batch."""
    grouped: dict[str, Any] = {"intercept": None, "phi": []}
    for name, column in zip(cohort.spec.names, cohort.columns_in(record.widest), strict=True):
        kind, indexed, _ = name.partition("[")
        value = row.get(prefix + record.names[column])
        grouped[kind] = [*grouped.get(kind, ()), value] if indexed else value
    return grouped
