"""A fit as a table and as text."""

import textwrap
from collections import Counter
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxar._fitting.buckets import extent
from jaxar._fitting.part import Part
from jaxar._models.status import Status

if TYPE_CHECKING:
    from jaxar._fitting.result import Fit

_FAMILIES = {"t": "Student-t", "gaussian": "Gaussian", "t-mixture": "Student-t mixture"}
_METHODS = {
    "saem": "SAEM",
    "saem-paper": "SAEM with the papers' settings",
    "exact": "exact maximum likelihood",
    "em": "EM",
    "ecm": "coordinate-wise EM",
    "ratio": "the ratio estimator",
}
_WIDTH = 72
_SHOWN = 8


def tails(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level}")
    return (1 - level) / 2, (1 + level) / 2


def limits(
    names: tuple[str, ...], values: np.ndarray, errors: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Wald intervals on a scale that keeps each parameter in its range."""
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

    lower, upper = (limit(NormalDist().inv_cdf(tail) * errors) for tail in tails(level))
    return lower, upper


def _counts(fit: "Fit") -> tuple[np.ndarray, np.ndarray]:
    """The observed values of each fitted series, and the missing ones between the first and the last."""
    data = fit._fitted
    observed, spans = np.zeros((2, len(data)), int)
    for series, values in enumerate(data.values):
        observed[series], (start, stop) = len(values) - np.count_nonzero(np.isnan(values)), extent(values)
        spans[series] = stop - start if data.times is None or not stop else np.ptp(data.times[series][start:stop]) + 1
    return observed, spans - observed


def _has_errors(fit: "Fit") -> bool:
    return all(part.job.method != "ratio" for part in fit._parts)


def frame(fit: "Fit", inference: bool) -> pd.DataFrame:
    names, columns = fit.parameter_names, {}
    if len(fit._parts) > 1:
        columns["family"] = fit._collect(lambda part: part.job.target.family, blank=None)
        columns["order"] = fit._collect(lambda part: part.job.target.order, blank=0)
        columns["components"] = fit._collect(lambda part: part.job.target.components, blank=0)
    columns |= dict(zip(names, fit._parameters.T, strict=True))
    if inference:
        if _has_errors(fit):
            columns |= {f"se_{name}": errors for name, errors in zip(names, fit._errors.T, strict=True)}
        measures = {"log_likelihood": fit.log_likelihood(), "aic": fit.aic(), "bic": fit.bic()}
        columns |= {name: np.ravel(values) for name, values in measures.items()}
    columns["observed"], columns["missing"] = _counts(fit)
    columns |= {"iterations": np.ravel(fit.iterations), "converged": np.ravel(fit.converged)}
    columns["status"] = pd.Series(fit._status).map({int(code): code.name.lower() for code in Status}).to_numpy()
    return pd.DataFrame(columns, fit._data.form.series_index())


def _model(part: Part) -> str:
    target = part.job.target
    size = f" of {target.components}" if target.family == "t-mixture" else ""
    root = " with a unit root" if target.random_walk else ""
    return f"{_FAMILIES[target.family]}{size} AR({target.order}){root} by {_METHODS[part.job.method]}"


def title(fit: "Fit") -> str:
    form, transform = fit._data.form, fit._options.transform
    model = _model(fit._parts[0]) if len(fit._parts) == 1 else f"{len(fit._parts)} different models"
    subject = f"{len(fit._data):,} series" if form.shape else form.describe(0)
    return f"{model}, for {subject}" + (f" ({transform})" if transform else "")


def _parameter_lines(fit: "Fit") -> list[str]:
    part, names, values = fit._parts[0], fit.parameter_names, fit._parameters[0]
    errors = fit._errors[0] if _has_errors(fit) else np.full(len(names), np.nan)
    lower, upper = limits(names, values, errors, 0.95)
    lines = [f"{'':<12}{'estimate':>15}{'std. error':>15}{'[2.5%':>15}{'97.5%]':>15}"]
    for name, value, error, low, high in zip(names, values, errors, lower, upper, strict=True):
        if not _has_errors(fit):
            rest = f"{'none for this method':>30}"
        elif part.uncertainty.singular[0]:
            rest = f"{'singular information':>30}"
        elif np.isnan(error) or error == 0:
            rest = f"{'fixed' if error == 0 else 'at its bound':>15}"
        else:
            rest = f"{error:>15.4g}{low:>15.6g}{high:>15.6g}"
        if name != "intercept" or part.job.target.family != "t-mixture":
            lines.append(f"{name:<12}{value:>15.6g}{rest}")
    return lines


def _one(fit: "Fit") -> list[str]:
    (observed,), (missing,) = _counts(fit)
    value, error = fit.log_likelihood(return_error=True)
    left = {"observed": f"{observed:,}", "missing": f"{missing:,}", "iterations": f"{fit.iterations:,}"}
    right = {
        "log-likelihood": f"{value:.2f}" + (f" +/- {error:.2f}" if error >= 0.005 else ""),
        "AIC": f"{fit.aic():.2f}",
        "BIC": f"{fit.bic():.2f}",
    }
    facts = [f"{a:<12}{b:>15}{'':8}{c:<15}{d:>22}" for (a, b), (c, d) in zip(left.items(), right.items(), strict=True)]
    remarks = [f"Status: {fit.status.message}."]
    if not fit._parts[0].job.target.random_walk and np.abs(np.roots([1, *-fit.model.phi])).max(initial=0) > 1:
        remarks.append(
            "The model is explosive, so its forecasts grow without limit. "
            "A price is usually fitted as a random walk or by its log returns."
        )
    if _has_errors(fit) and fit._parts[0].uncertainty.singular[0]:
        remarks.append(
            "The data cannot tell some parameters apart, so there are no standard errors. Try a simpler model."
        )
    return [*facts, "-" * _WIDTH, *_parameter_lines(fit), "-" * _WIDTH, *_wrapped([*remarks, *fit.notes])]


def _many(fit: "Fit") -> list[str]:
    """Only the rows that are shown pay for standard errors and likelihoods."""
    shown = min(len(fit._data), _SHOWN)
    parts = [part.take(np.flatnonzero(part.job.members < shown)) for part in fit._parts]
    head = fit if shown == len(fit._data) else type(fit)(fit._data, parts)
    table = frame(head, inference=True).iloc[:shown]
    for name in fit.parameter_names if _has_errors(fit) else ():
        table[name] = list(map(_with_error, table[name], table.pop(f"se_{name}")))
    lines = table.drop(columns="converged").to_string(float_format=lambda value: f"{value:.6g}").splitlines()
    rest = len(fit._data) - shown
    remarks = [f"... and {rest:,} more, which to_frame() lists."] if rest else []
    remarks += [
        "Standard errors are in brackets; (-) is a parameter at its bound or singular information."
    ] * _has_errors(fit)
    remarks += [f"{count:,} series: {Status(code).message}." for code, count in sorted(Counter(fit._status).items())]
    return [*lines, "-" * _WIDTH, *_wrapped([*remarks, *fit.notes])]


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "NaN"
    return f"{value:.5g} ({'-' if np.isnan(error) else 'fixed' if error == 0 else format(error, '.2g')})"


def _wrapped(remarks: list[str]) -> list[str]:
    return [line for remark in remarks for line in textwrap.wrap(remark, _WIDTH)]


def text(fit: "Fit") -> str:
    return "\n".join([title(fit), "=" * _WIDTH, *(_many(fit) if fit._data.form.shape else _one(fit))])
