"""A vector fit as a table and as text."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxar._models.ar import is_subset
from jaxar._models.status import Status
from jaxar._models.var import parts
from jaxar._results.assessment import SINGULAR, as_html, limits
from jaxar._results.diagnostics import complaints
from jaxar._results.vector.assessment import VectorAssessment
from jaxar._results.vector.posterior import VectorPosterior
from jaxar._results.vector.record import VarRecord

_WIDTH, _MOST_LINES = 72, 120


def title(record: VarRecord) -> str:
    spec = record.spec
    lags = f"VAR with lags {', '.join(map(str, spec.lags))}" if is_subset(spec.lags) else f"VAR({spec.order})"
    systems = f", for {len(record):,} systems" * bool(record.shape)
    transform = f" ({record.options.transform})" * bool(record.options.transform)
    return f"{'Student-t' if spec.family == 't' else 'Gaussian'} {lags} of {spec.series} series{transform}{systems}"


def frame(assessment: VectorAssessment, inference: bool) -> pd.DataFrame:
    record, missing = assessment.record, np.isnan(assessment.record.values).sum((1, 2))
    if inference:
        assessment.complete()
    counts = {"observed": record.values[0].size - missing, "missing": missing}
    index = pd.MultiIndex.from_product([*map(range, record.shape)]) if len(record.shape) > 1 else None
    index = pd.RangeIndex(len(record), name="system") if index is None else index
    return pd.DataFrame(assessment.columns(inference, counts), index)


def html(assessment: VectorAssessment) -> str:
    record, table = assessment.record, frame(assessment, False)
    return as_html(title(record), table if record.shape else table.T, record.remarks)


def _one(assessment: VectorAssessment) -> list[str]:
    if assessment.record.spec.size <= _MOST_LINES:
        assessment.complete()
    record, (value, error) = assessment.record, assessment.likelihoods[0]
    missing, values, iterations = np.isnan(record.values).sum(), record.parameters[0], record.iterations[0]
    lines = [
        f"{record.values.size - missing:,} values observed and {missing:,} missing; {iterations:,} iterations",
        f"log-likelihood {value:.2f}{f' +/- {error:.2f}' * bool(error >= 0.005)}, "
        f"AIC {assessment.criterion('aic')[0]:.2f}, BIC {assessment.criterion('bic')[0]:.2f}",
        "-" * _WIDTH,
    ]
    if len(values) > _MOST_LINES:
        return [*lines, f"Its {len(values):,} parameters are in model and to_frame()."]
    columns = np.c_[values, assessment.errors[0], *limits(record.names, values, assessment.reaches(0.95)[0])]
    table = pd.DataFrame(columns, pd.Index(record.names), pd.Index(["estimate", "std. error", "[2.5%", "97.5%]"]))
    lines += table.to_string(float_format="{:.5g}".format, na_rep="-", col_space=11).splitlines()
    lines += complaints(VectorPosterior(record), range(record.spec.series))
    return lines + [SINGULAR] * bool(np.isnan(assessment.errors[0]).all())


def text(assessment: VectorAssessment) -> str:
    record = assessment.record
    lines = [frame(assessment, False).to_string(max_rows=10, max_cols=8)] if record.shape else _one(assessment)
    remarks = [
        f"{count:,} systems: {Status(code).message}." if record.shape else f"Status: {Status(code).message}."
        for code, count in sorted(Counter(record.status).items())
    ]
    remarks += [f"Shrunk by {record.spec.shrinkage[0]:g} rows' worth."] * bool(record.spec.shrinkage[0])
    return "\n".join([title(record), "=" * _WIDTH, *lines, "-" * _WIDTH, *remarks, *record.remarks])


def facts(assessment: VectorAssessment) -> dict[str, Any]:
    """The estimates as plain values for JSON. The keys are documented in docs/commands.md, and are kept for good."""
    if (record := assessment.record).shape:
        raise ValueError("--json describes one system, and this fit has several. Use --output.")

    def tree(flat: np.ndarray) -> dict[str, Any]:
        named = zip(("intercept", "phi", "beta", "scatter", "nu"), parts(flat[0], record.spec.blank()), strict=True)
        return {name: np.asarray(values).tolist() for name, values in named if values is not None}

    row = frame(assessment, True).iloc[0]
    return {
        "names": [*map(record.data.container.name, record.members(0))],
        "family": record.spec.family,
        "lags": record.spec.lags,
        "terms": record.data.terms.names if record.data.terms else (),
        "parameters": tree(record.parameters),
        "standard_errors": tree(assessment.errors) if assessment.has_errors else None,
        "log_likelihood_error": assessment.likelihoods[0, 1],
        **row[["log_likelihood", "aic", "bic", "observed", "missing", "iterations", "converged", "status"]],
    }
