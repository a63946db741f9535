"""The gaps of a system of series, and their Gaussian law given the weights.

In the list of missing cells, by time and then by series, the precision is banded, and so block-tridiagonal.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer

from jaxar._engines.common import blocks
from jaxar._engines.common.law import group_numbers, group_sums
from jaxar._engines.common.layout import round_up
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series, carry_forward
from jaxar._models.dense import product, roots
from jaxar._models.var import VAR, Rows

PerCell = blocks.PerPlace


class VectorLayout(NamedTuple):
    """The shape of the missing cells: `lanes` blocks of `rows`. No more than a block lie within one window."""

    lanes: int
    rows: int

    @classmethod
    def of(
        cls, missing: Bool[np.ndarray, "systems series time"], lags: tuple[int, ...], ends: bool = False
    ) -> "VectorLayout":
        """A layout for these gaps. With `ends`, empty rows at the start and the end count too."""
        counts, span = missing.sum(1), max(lags, default=0) + 1
        if not ends:
            before = np.cumsum(seen := counts < missing.shape[1], 1)
            counts = counts * (before > 0) * (before - seen < before[:, -1:])
        totals = np.pad(np.cumsum(counts, 1), ((0, 0), (span, 0)))
        band = round_up(int((totals[:, span:] - totals[:, :-span]).max()), 2)
        return cls(round_up(8 * -(-int(totals.max()) // band), 2) // 8, band)

    @classmethod
    def for_system(cls, y: Any, lags: tuple[int, ...], layout: "VectorLayout | None") -> "VectorLayout":
        """The layout given, or that of a concrete `y`, or else one that holds any gaps."""
        if layout is not None:
            return layout
        try:
            return cls.of(np.isnan(np.asarray(y, float))[None], lags)
        except jax.errors.TracerArrayConversionError:
            (size, length), span = y.shape, max(lags, default=0) + 1
            return cls(-(-length // span), size * span)


def shifted(rows: Array, lags: Any) -> Array:
    """The rows at each of these lags, which may be negative, with zeros beyond the ends."""
    span = max(map(abs, lags))
    padded = jnp.pad(rows, [(span, span)] + [(0, 0)] * (rows.ndim - 1))
    return jnp.stack([padded[span - lag : span - lag + len(rows)] for lag in lags])


def spread(y: Float[Array, "series time"]) -> Float[Array, " series"]:
    """The variance of each series' values, or 0 if it has none. `jnp.nanvar` would leak NaN into gradients."""
    seen, values = ~jnp.isnan(y), jnp.where(jnp.isnan(y), 0, y)
    shares = seen / jnp.maximum(seen.sum(1, keepdims=True, dtype=y.dtype), 1)
    return (shares * jnp.square(values - (shares * values).sum(1, keepdims=True))).sum(1)


class Whitener(NamedTuple):
    """A model as the map from a window to its innovation, in units in which the scatter is the identity."""

    polynomial: Float[Array, "lags+1 series series"]
    intercept: Float[Array, " series"]
    log_scale: Float[Array, ""]
    lags: tuple[int, ...]

    @classmethod
    def of(cls, model: VAR) -> "Whitener":
        root, inverse = roots(model.innovations.scatter)
        polynomial = jnp.concatenate([inverse[None], -product("ij,kjl->kil", inverse, model.phi)])
        intercept = product("ij,j->i", inverse, model.intercept)
        return cls(polynomial, intercept, jnp.log(jnp.diagonal(root)).sum(), (0, *model.lags))

    def innovations(self, rows: Rows) -> Rows:
        return product("ktj,kij->ti", shifted(rows, self.lags), self.polynomial) - self.intercept

    def squares(self, rows: Rows) -> Series:
        return jnp.square(self.innovations(rows)).sum(1)


class CellLaw(NamedTuple):
    """The Gaussian law of the missing cells, given the weights."""

    fill: PerCell
    """The cells' mean, less the stand-ins."""
    factors: blocks.Factors
    """The factors of the cells' precision."""


class System(eqx.Module):
    """The rows from the first with a value to the last, of which those after the longest lag are `counted`."""

    values: Rows
    """The rows, with zeros in the gaps."""
    exog: Float[Array, "time terms"] | None
    source: Integer[Array, "time series"]
    """The time of the value that stands in for each cell."""
    missing: Bool[Array, "time series"]
    counted: Bool[Array, " time"]
    complete: Bool[Array, " time"]
    observed: Integer[Array, " time"]
    """How many values each counted row has."""
    prior: Float[Array, " series"]
    """The precision of a missing value before the counted rows, about its stand-in."""
    times: Integer[Array, "blocks band"]
    series: Integer[Array, "blocks band"]
    """The time and the series of each missing cell. Padding has the length as its time."""
    fits: Bool[Array, ""]

    @classmethod
    def of(cls, seen: Observations, lags: tuple[int, ...], layout: VectorLayout, stop: Array | None = None) -> "System":
        """Find the gaps of a system. With `stop`, every row before that is covered."""
        y, (size, length), span = seen.values, seen.values.shape, max(lags, default=0)
        absent, time = jnp.isnan(y).T, jnp.arange(length)
        any_ = ~absent.all(1)
        first, stop = (any_.argmax(), length - any_[::-1].argmax()) if stop is None else (0, stop)
        missing, counted = absent & ((time >= first) & (time < stop))[:, None], (time >= first + span) & (time < stop)
        capacity, totals = layout.lanes * layout.rows, jnp.cumsum(missing.sum(1))
        (cells,) = jnp.nonzero(missing.ravel(), size=capacity, fill_value=missing.size)
        times, series = divmod(cells.reshape(layout.lanes, layout.rows).astype(jnp.int32), size)
        return cls(
            values=jnp.where(absent, 0, y.T),
            exog=None if seen.exog is None else jnp.nan_to_num(seen.exog, posinf=0, neginf=0),
            source=jax.vmap(carry_forward)(y)[1].T,
            missing=missing,
            counted=counted,
            complete=counted & ~shifted(missing.any(1), (0, *lags)).any(0),
            observed=counted * (~absent).sum(1),
            prior=1 / (4 * spread(y) + 1e-3),
            times=times,
            series=series,
            fits=(totals[-1] <= capacity) & ((totals - shifted(totals, (span + 1,))[0]).max() <= layout.rows),
        )

    @property
    def touched(self) -> Bool[Array, " time"]:
        return self.counted & ~self.complete

    def at_cells(self, rows: Rows) -> PerCell:
        return rows.at[self.times, self.series].get(mode="fill", fill_value=0)

    def remainder(self, model: VAR) -> Rows:
        """What the regression leaves, with the stand-ins in the gaps."""
        rows = self.values if model.beta is None else self.values - product("tk,ik->ti", self.exog, model.beta)
        return jnp.take_along_axis(rows, self.source, 0)

    def filled(self, model: VAR, fill: PerCell) -> Rows:
        return self.remainder(model).at[self.times, self.series].add(fill, mode="drop")

    def _priors(self) -> PerCell:
        return self.at_cells(~self.counted[:, None] * self.prior)

    def _upper(self, white: Whitener, weights: Series) -> Float[Array, "blocks band 2*band"]:
        lags, band, length = np.array(white.lags), self.times.shape[1], len(weights)
        # Each block's cells, and then those of the next.
        times = jnp.hstack([self.times, jnp.pad(self.times[1:], ((0, 1), (0, 0)), constant_values=length)])[:, None]
        series = jnp.hstack([self.series, jnp.pad(self.series[1:], ((0, 1), (0, 0)))])[:, None]
        apart = times - self.times[..., None]
        paired = (times < length) & (np.arange(2 * band) >= np.arange(band)[:, None]) & (apart <= lags[-1])
        # The window at one lag after a cell has a later cell at a shorter lag, or else not at all.
        places = np.full(lags[-1] + 2, len(lags))
        places[lags] = np.arange(len(lags))
        pairs = jnp.pad(product("kni,lnj->klij", white.polynomial, white.polynomial), ((0, 0), (0, 1), (0, 0), (0, 0)))
        diagonal = jnp.where(self.times < length, self._priors(), 1)
        upper = diagonal[..., None] * np.eye(band, 2 * band, dtype=diagonal.dtype)
        for place, lag in enumerate(lags):
            shorter = jnp.asarray(places)[jnp.where(paired & (apart <= lag), lag - apart, -1)]
            window = weights.at[self.times + lag].get(mode="fill", fill_value=0)
            upper += window[..., None] * pairs[place, shorter, self.series[..., None], series]
        return upper

    def conditional(self, model: VAR, weights: Series) -> CellLaw:
        white, weights = Whitener.of(model), self.counted * weights
        pull = shifted(weights[:, None] * white.innovations(self.remainder(model)), [-lag for lag in white.lags])
        factors = blocks.factor(self._upper(white, weights))
        pull = self.at_cells(product("kti,kij->tj", pull, white.polynomial))
        return CellLaw(-blocks.backwards(factors, blocks.forwards(factors, pull)), factors)

    def group_logs(self, model: VAR, weights: Series, log_priors: Series, law: CellLaw) -> tuple[Series, Array]:
        """The log density of the weights and the data in each group of rows, up to a constant, and each row's group."""
        white, size = Whitener.of(model), self.values.shape[1]
        squares = white.squares(self.filled(model, law.fill))
        given = (size * jnp.log(weights) - weights * squares) / 2 + log_priors
        windows = jnp.where(self.complete, model.innovations.log_kernel(squares), given) - white.log_scale
        priors = self._priors()
        cells = (jnp.log(jnp.where(priors > 0, priors, 1)) - priors * jnp.square(law.fill)) / 2
        logs = (
            jnp.where(self.counted, windows, 0).at[self.times].add(cells - blocks.log_pivots(law.factors), mode="drop")
        )
        groups = group_numbers(self.missing.any(1), white.lags[-1])
        return group_sums(logs, groups), groups

    def log_likelihood(self, model: VAR, weights: Series, law: CellLaw | None = None) -> Float[Array, ""]:
        """The log-likelihood of the observed values, given the weights of the windows that touch a gap.

        With the `law` that this model and these weights give, it costs far less, but has only one derivative.
        """
        white, size = Whitener.of(model), self.values.shape[1]
        if law is None:
            fill, factors = self.conditional(model, weights)
            log_root = blocks.log_root(factors)
        else:
            fill, log_root = law.fill, blocks.log_root_near(law.factors, self._upper(white, self.counted * weights))
        squares, priors = white.squares(self.filled(model, fill)), self._priors()
        given = (size * jnp.log(weights / (2 * math.pi)) - weights * squares) / 2
        windows = jnp.where(self.complete, model.innovations.log_kernel(squares), given) - white.log_scale
        volumes = jnp.log(jnp.where(priors > 0, priors, jnp.where(self.times < len(weights), 2 * math.pi, 1)))
        cells = (volumes - priors * jnp.square(fill)).sum() / 2 - log_root
        return jnp.where(self.fits, jnp.where(self.counted, windows, 0).sum() + cells, jnp.nan)
