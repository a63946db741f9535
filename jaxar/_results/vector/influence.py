"""How the series of a system move each other: impulse responses, and Granger's test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.
from jaxtyping import Float

from jaxar._models.checks import MAX_HORIZON, count, tails
from jaxar._models.var import VAR, parts
from jaxar._results.vector.assessment import VectorAssessment

Paths = Float[np.ndarray, "*batch steps response shock"]

_DRAWS, _HELD = 1000, 2**27


class ImpulseResponse(NamedTuple):
    """How each fitted series responds to a shock in each, from step 0 on, and a pointwise band."""

    point: Paths
    lower: Paths
    upper: Paths
    names: list

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.point, dtype)

    def to_frame(self) -> pd.DataFrame:
        """A row for each system, if there are several, step, response and shock."""
        *batch, steps, _, _ = self.point.shape
        axes = {f"system{axis or ''}": range(size) for axis, size in enumerate(batch)}
        axes |= {"step": range(steps), "response": self.names, "shock": self.names}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return pd.DataFrame({name: getattr(self, name).ravel() for name in ("point", "lower", "upper")}, index)


class Granger(NamedTuple):
    """Wald's test that the lags of some series have no part in predicting others. It is chi-squared."""

    statistic: Any
    df: Any
    p_value: Any


def _unspent(assessment: VectorAssessment) -> Float[np.ndarray, " systems"]:
    """The share of the rows that the coefficients of one equation leave. The scatter comes out too small by it."""
    record = assessment.record
    scored = VectorAssessment(record.basis[0]).scored()[record.basis[1]] if record.basis else assessment.scored()
    taken = 1 + record.spec.series * np.asarray(record.spec.free_lags) + record.spec.terms
    return np.maximum(1 - taken / np.maximum(scored, 1), 0.1)


def _responses(model: VAR, horizon: int, sizes: np.ndarray | None) -> Paths:
    phi, scatter = np.asarray(model.phi), np.asarray(model.innovations.scatter)
    paths = [
        np.broadcast_to(np.eye(scatter.shape[-1]), scatter.shape)
        if sizes is None
        else np.linalg.cholesky(scatter) * sizes
    ]
    for step in range(1, horizon + 1):
        terms = (phi[..., place, :, :] @ paths[step - lag] for place, lag in enumerate(model.lags) if lag <= step)
        paths.append(sum(terms, np.zeros(scatter.shape)))
    return np.stack(paths, -3)


def impulse_response(
    assessment: VectorAssessment, horizon: int, level: float, orthogonal: bool, seed: int | None
) -> ImpulseResponse:
    record, horizon, levels = assessment.record, count("horizon", horizon, 0, MAX_HORIZON), tails(level)
    size, usable = record.spec.series, record.usable
    if len(usable) * _DRAWS * (horizon + 1) * size**2 > _HELD:
        raise ValueError(f"the bands would take over {_HELD:,} numbers; ask for fewer steps, or one system at a time")
    sizes = _unspent(assessment)[usable, None, None, None] ** -0.5 if orthogonal else None
    found = np.full((3, len(record), horizon + 1, size, size), np.nan)
    found[0, usable] = _responses(record.model(usable[:, None]), horizon, sizes)[:, 0]
    if assessment.has_errors:
        found[1:, usable] = np.quantile(_responses(assessment.drawn(_DRAWS, seed), horizon, sizes), levels, 1)
    point, lower, upper = found.reshape(3, *record.shape, *found.shape[2:])
    return ImpulseResponse(point, lower, upper, _names(assessment))


def _names(assessment: VectorAssessment) -> list:
    record = assessment.record
    return list(range(record.spec.series) if record.shape else map(record.data.container.name, record.members(0)))


def _places(names: list, wanted: Any) -> list[int]:
    """The places of the series that a name, a position or a list of those picks."""
    found = []
    for one in wanted if isinstance(wanted, list) else [wanted]:
        if one not in names and not (isinstance(one, int | np.integer) and 0 <= one < len(names)):
            raise KeyError(f"there is no series {one!r} in this system")
        found.append(names.index(one) if one in names else int(one))
    return sorted(set(found))


def granger(assessment: VectorAssessment, cause: Any, effect: Any) -> Granger:
    record, names = assessment.record, _names(assessment)
    causes, effects = _places(names, cause), _places(names, effect)
    if not (causes and effects and record.spec.order):
        raise ValueError("Granger's test needs a cause, an effect, and a model with a lag")
    places = np.asarray(parts(np.arange(record.spec.size), record.spec.blank())[1])[:, effects][..., causes]
    statistics, degrees = np.full(len(record), np.nan), np.zeros(len(record), int)
    for system in record.usable:
        tested = places[: int(record.spec.free_lags[system])].ravel().astype(int)
        values, covariance = record.parameters[system, tested], assessment.covariance[system][np.ix_(tested, tested)]
        statistics[system], degrees[system] = values @ np.linalg.solve(covariance, values), len(tested)
    statistics *= _unspent(assessment)
    return Granger(
        *(part.reshape(record.shape)[()] for part in (statistics, degrees, scipy.special.chdtrc(degrees, statistics)))
    )
