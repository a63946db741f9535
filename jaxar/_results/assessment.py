"""How well estimated models do and how sure they are: likelihoods, criteria, covariances, and tables of them."""

import abc
from collections.abc import Iterable
from html import escape
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.data import Data
from jaxar._data.extras import optional
from jaxar._models.checks import tails
from jaxar._models.status import Status, has_converged
from jaxar._runtime.threads import side_by_side

BORROWED = "The parameters and their standard errors come from the data that was fitted before."
SINGULAR = "The data cannot tell some parameters apart, so there are no standard errors."
_FEW = 8
_STATUS_NAMES = {int(code): code.name.lower() for code in Status}


def limits(names: tuple[str, ...], values: np.ndarray, reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intervals that are symmetric on a scale that keeps each parameter in its range."""
    kinds = np.array([name.partition("[")[0].rpartition(".")[2] for name in names])

    def limit(reach: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            # In log(1 + 1/nu) the Gaussian lies at a finite distance, and an interval can reach it.
            tail = np.maximum(np.log1p(1 / values) - reach / (values * (values + 1)), 0)
            by_kind = {
                "sigma2": values * np.exp(reach / values),
                "nu": 1 / np.expm1(tail),
                "persistence": np.tanh(np.arctanh(values) + reach / (1 - values * values)),
                "weights": 1 / (1 + (1 / values - 1) * np.exp(-reach / (values * (1 - values)))),
            }
        cases = np.broadcast_arrays(reach == 0, *(kinds == kind for kind in by_kind))
        return np.select(cases, [values, *by_kind.values()], values + reach)

    return limit(-reaches), limit(reaches)


def as_html(caption: str, table: pd.DataFrame, remarks: Iterable[str] = ()) -> str:
    """A table for a notebook, which must not take a name with dollar signs for a formula."""
    lines = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    body = table.to_html(max_rows=16 if len(table) > 60 else None, float_format="{:.6g}".format, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(caption)}</b></p>{body}{lines}</div>'


def faults_of(data: Data, members: Iterable[int]) -> np.ndarray:
    """For each of these series the status that keeps any parameters from serving it, or else 0."""

    def fault(series: int) -> int:
        if series in data.faults or np.isinf(data.values[series]).any():
            return data.faults.get(series, (Status.INFINITE,))[0]
        return Status.ALL_MISSING * bool(np.isnan(data.values[series]).all())

    return np.array([*map(fault, members)])


class Assessment(abc.ABC):
    """A fit's likelihoods and errors, worked out on first use. Each series or system has a row, NaN if it failed."""

    record: Any
    likelihoods: np.ndarray
    """The log-likelihood, and beside it its Monte Carlo error."""
    covariance: np.ndarray
    has_errors: bool
    """Whether the estimates can have standard errors."""
    cube: Any = None
    """The cube that the results are maps over, if any."""

    @abc.abstractmethod
    def sizes(self) -> np.ndarray:
        """How many parameters were estimated."""

    @abc.abstractmethod
    def scored(self) -> np.ndarray:
        """How many values or rows the likelihood counts."""

    @abc.abstractmethod
    def tree(self, flat: np.ndarray, **axes: Any) -> Any:
        """A value for each parameter, as a model with the batch shape."""

    def complete(self) -> None:
        """Work out everything. For a few series that is mostly compiling, which can go on side by side."""
        if self.has_errors and len(self.record.status) <= _FEW:
            side_by_side(lambda name: getattr(self, name), ("covariance", "likelihoods"), 2)

    def shaped(self, flat: np.ndarray, **axes: Any) -> Any:
        """The rows in the batch shape, or as maps that have these further axes."""
        values = flat.reshape((*self.record.shape, *flat.shape[1:])).copy()[()]
        return self.record.data.container.maps(values, **axes) if self.cube else values

    def criterion(self, name: str) -> np.ndarray:
        penalty = 2 if name == "aic" else np.log(np.maximum(self.scored(), 1))
        return self.sizes() * penalty - 2 * self.likelihoods[:, 0]

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=1, axis2=2), 0))

    def reaches(self, level: float) -> np.ndarray:
        """How far each parameter's interval extends on either side, before a change of scale."""
        return NormalDist().inv_cdf(tails(level)[1]) * self.errors

    def columns(self, inference: bool, counts: dict[str, np.ndarray]) -> dict[str, Any]:
        """The columns of a table: the estimates, with `inference` their errors and criteria, the counts and status."""
        record, names = self.record, self.record.names
        columns = dict(zip(names, record.parameters.T, strict=True))
        if inference and self.has_errors:
            columns |= {f"se_{name}": errors for name, errors in zip(names, self.errors.T, strict=True)}
        if inference:
            columns["log_likelihood"] = self.likelihoods[:, 0]
            columns |= {name: self.criterion(name) for name in ("aic", "bic")}
        columns |= counts | {"iterations": record.iterations, "converged": has_converged(record.status)}
        return columns | {"status": pd.Series(record.status).map(_STATUS_NAMES).to_numpy()}

    def dataset(self, table: pd.DataFrame) -> Any:
        """A table with a row for each series or system as an xarray Dataset, in which the status is a code."""
        xarray, table = optional("xarray", "A Dataset"), table.assign(status=self.record.status)
        maps = self.cube and {name: self.cube.maps(column.to_numpy(), {}) for name, column in table.items()}
        data = xarray.Dataset(maps) if maps else table.to_xarray()
        data["status"].attrs |= {"flag_values": list(_STATUS_NAMES), "flag_meanings": " ".join(_STATUS_NAMES.values())}
        return data
