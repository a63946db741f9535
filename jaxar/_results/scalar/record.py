"""A fit as plain data."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxar._data.data import Data
from jaxar._data.stale import without_stale
from jaxar._engines.common.observations import Observations
from jaxar._engines.packed.particles import LONGEST_LAG
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._estimators.solver import Solver
from jaxar._models.ar import AR, is_subset, unflatten
from jaxar._models.spec import Spec
from jaxar._models.student import NU_MAX
from jaxar._results.options import Options
from jaxar._results.scalar.pool import Pool
from jaxar._runtime import buckets
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.workers import Purpose, key_data, spread, take


@dataclass(frozen=True)
class Cohort:
    """The series of a batch that share a model and a solver. A selection gives a fit several."""

    data: Data
    """The whole batch, after any transform."""
    members: np.ndarray
    spec: Spec
    """The model to fit, with a leading axis over the members on every leaf."""
    solver: Solver
    options: Options
    estimates: Estimates
    offset: int = 0
    """Added to a member to give the position that its keys come from."""
    basis: "Cohort | None" = None
    """Where the parameters are applied to other data: for each member, the series that they were estimated on."""
    pool: Pool | None = None
    """The parameters that its members share, with each other and with those of the other cohorts."""

    @classmethod
    def of(cls, data: Data, members: np.ndarray, spec: Spec, solver: Solver, options: Options, **varying: Any) -> Self:
        """A cohort that is not yet fitted. `varying` has those of the spec's fields that differ among the members."""
        varying |= {} if data.terms is None else {"free_terms": data.terms.free[members].astype(float)}
        spec = replace(spread(replace(spec, init=None), len(members)), **varying)
        return cls(data, members, spec, solver, options, Estimates.failed(np.zeros(len(members)), spec.size))

    @classmethod
    def split(
        cls, data: Data, members: np.ndarray, spec: Spec, options: Options, method: str | None = None
    ) -> list["Cohort"]:
        """One cohort of the series with censored values, and one of the others, which are fitted as if alone."""
        censored = np.isin(members, list(data.bounds))
        # Settings that only SAEM has bring a Gaussian batch to it whole.
        if censored.any() and not spec.law.has_latents and (method, options.chains, options.tolerance) != (None,) * 3:
            censored[:] = True
        specs = [replace(spec, censored=bool(bounded)) for bounded in np.unique(censored)[::-1]]
        groups = [(members[censored == spec.censored], spec) for spec in specs]
        return [cls.of(data, group, spec, options.solver(spec, method), options) for group, spec in groups]

    def __len__(self) -> int:
        return len(self.members)

    def take(self, index: np.ndarray) -> "Cohort":
        members, spec, estimates = self.members[index], take(self.spec, index), self.estimates.take(index)
        basis = None if self.basis is None else self.basis.take(index)
        return replace(self, members=members, spec=spec, estimates=estimates, basis=basis)

    def where(self, wanted: np.ndarray) -> "Cohort":
        return self.take(np.flatnonzero(wanted))

    def starting_from(self, parameters: np.ndarray) -> "Cohort":
        return replace(self, spec=replace(self.spec, init=self.model(parameters)))

    def keys(self, purpose: Purpose, seed: int | None = None) -> np.ndarray:
        return key_data(self.options.seed if seed is None else seed, self.members + self.offset, purpose)

    def model(self, parameters: np.ndarray | None = None) -> AR:
        return unflatten(self.estimates.parameters if parameters is None else parameters, self.spec.blank())

    def shaped(self, **options: Any) -> Iterator[tuple[np.ndarray, ScalarEngine, Observations]]:
        """Groups of one shape: their places in this cohort, their engine, and their series."""
        data, members, spec = self.data, self.members.tolist(), self.spec
        if self.solver.stationary:
            times = data.times and [data.times[member] for member in members]
            plans = buckets.packed([data.values[member] for member in members], times, spec.order)
            groups = ((places, StationaryEngine(plan), seen) for places, plan, seen in plans)
        else:
            all_limits = [data.limits(member)[self._span(member)] for member in members] if spec.censored else None
            series = buckets.trimmed([*map(self.dense, members)])
            groups = buckets.grouped(spec.blank(), series, all_limits, **options)
        for places, engine, seen in groups:
            if data.terms is not None:
                designs = [self._design(member) for member in self.members[places]]
                seen = seen._replace(exog=buckets.stack(designs, seen.values.shape[1], 0.0))
            yield places, engine, seen

    def dense(self, member: int) -> np.ndarray:
        """A member's values on their grid, as its likelihood takes them."""
        return without_stale(self.data.dense(member)) if self.spec.volatility else self.data.dense(member)

    def _design(self, member: int) -> np.ndarray:
        """A member's design matrix, at the rows that `shaped` keeps of its series."""
        if self.solver.stationary:
            return self.data.design(member)[~np.isnan(self.data.values[member])]
        return self.data.dense_design(member)[self._span(member)]

    def _span(self, member: int) -> slice:
        return slice(*buckets.extent(self.dense(member)))

    @property
    def has_likelihood(self) -> bool:
        return not self.spec.censored or max(self.spec.lags, default=0) <= LONGEST_LAG

    def scored(self) -> np.ndarray:
        """How many observed values each series' likelihood counts."""
        presamples = self.spec.presample * (not self.solver.stationary)
        each = (self.data.observed(member)[1] for member in self.members)
        each = (
            (np.flatnonzero(~np.isnan(self.dense(member))) for member in self.members) if self.spec.volatility else each
        )
        pairs = zip(each, presamples, strict=True)
        return np.array([(times - times[:1] >= presample).sum() for times, presample in pairs], int)

    def columns_in(self, widest: Spec) -> list[int]:
        """Where each of its parameters stands among those of a wider model."""
        wide = widest.names
        return [wide.index(name if name in wide else f"{name}[0]") for name in self.spec.names]

    def widened(self, values: np.ndarray, widest: Spec) -> np.ndarray:
        """The same models in the wider one's terms: zeros for more lags, no weight on more components."""
        spare = {"sigma2": 1.0, "nu": NU_MAX if self.spec.law.has_latents else np.inf}
        blank = [1.0 if name == "weights[0]" else spare.get(name.partition("[")[0], 0.0) for name in widest.names]
        wide = np.where(np.isnan(values[..., :1]), np.nan, blank)
        wide[..., self.columns_in(widest)] = values
        return wide


@dataclass(frozen=True)
class FitRecord:
    data: Data
    """The data as the user gave it, before any transform."""
    cohorts: list[Cohort]
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    @property
    def fitted(self) -> Data:
        return self.cohorts[0].data

    @property
    def options(self) -> Options:
        return self.cohorts[0].options

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.container.shape

    @property
    def remarks(self) -> tuple[str, ...]:
        """What was assumed about the data or the method, and what calls for care."""
        return (*self.data.notes, *self.notes, *self._stale_notes, *self.cautions)

    @cached_property
    def _stale_notes(self) -> tuple[str, ...]:
        pairs = (
            (cohort, member) for cohort in self.usable if cohort.spec.volatility for member in cohort.members.tolist()
        )
        counts = [
            np.isnan(cohort.dense(member)).sum() - np.isnan(cohort.data.dense(member)).sum() for cohort, member in pairs
        ]
        whose = f" in {np.count_nonzero(counts):,} series" * bool(self.shape)
        text = (
            f"{sum(counts):,} zeros or repeats{whose} are more than rounding explains. The estimates and the "
            "likelihood take them for gaps, so the criteria cannot be compared with those of a fit without volatility."
        )
        return (text,) * any(counts)

    def with_progress(self, progress: bool | None) -> "FitRecord":
        options = replace(self.options, progress=progress)
        return replace(self, cohorts=[replace(cohort, options=options) for cohort in self.cohorts])

    def only(self, positions: Iterable[int]) -> "FitRecord":
        """The record in which the other series belong to no cohort, and so cost nothing."""
        kept = list(positions)
        return replace(self, cohorts=[cohort.where(np.isin(cohort.members, kept)) for cohort in self.cohorts])

    def trace(self) -> np.ndarray:
        """Each series' iterates, and then NaN."""
        length, widest = self.iterations.max() + 1, self.widest
        return self.collect(lambda cohort: cohort.widened(cohort.estimates.padded(length), widest), length, widest.size)

    @cached_property
    def usable(self) -> list[Cohort]:
        """The cohorts without the series that failed, and without any cohort that is then empty."""
        return [cohort.where(cohort.estimates.usable) for cohort in self.cohorts if cohort.estimates.usable.any()]

    @cached_property
    def widest(self) -> Spec:
        """A model that every cohort's is a case of."""
        specs = [cohort.spec for cohort in self.cohorts]
        family = max(specs, key=lambda spec: len(spec.law.blank(1).coordinate_names())).family
        lags, components = max((spec.lags for spec in specs), key=len), max(spec.components for spec in specs)
        layers = {"volatility": specs[0].volatility, "noise": specs[0].noise}
        return Spec.of(family=family, components=components, lags=lags, **layers).with_terms(specs[0].terms)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The widest model's parameters, with what each of beta multiplies, and the lags if any is skipped."""
        spec, terms = self.widest, self.data.terms
        told = {f"phi[{place}]": f"phi[lag {lag}]" for place, lag in enumerate(spec.lags) if is_subset(spec.lags)}
        told |= {f"beta[{place}]": f"beta[{name}]" for place, name in enumerate(terms.names if terms else ())}
        return tuple(told.get(name, name) for name in spec.names)

    @cached_property
    def status(self) -> np.ndarray:
        return self.collect(lambda cohort: cohort.estimates.status, blank=0)

    @cached_property
    def iterations(self) -> np.ndarray:
        return self.collect(lambda cohort: cohort.estimates.iterations, blank=0)

    @cached_property
    def parameters(self) -> np.ndarray:
        return self.collect(lambda cohort: cohort.widened(cohort.estimates.parameters, self.widest), self.widest.size)

    def collect(self, values: Callable[[Cohort], Any], *shape: int, usable: bool = False, blank: Any = np.nan) -> Any:
        """One value per series, in a flat array."""
        collected = np.full((len(self.data), *shape), blank)
        for cohort in self.usable if usable else self.cohorts:
            collected[cohort.members] = values(cohort)
        return collected

    def shaped(self, flat: np.ndarray) -> Any:
        return flat.reshape((*self.data.container.shape, *flat.shape[1:])).copy()[()]

    def tree(self, flat: np.ndarray) -> AR:
        return unflatten(self.shaped(flat), self.widest.blank())

    def one(self, position: int) -> "FitRecord":
        """One series, with the random numbers that it has in the batch."""
        cohort = next(cohort.where(cohort.members == position) for cohort in self.cohorts if position in cohort.members)
        data, offset = self.fitted.one(position), cohort.offset + position
        alone = replace(cohort, data=data, members=np.zeros(1, int), offset=offset)
        return FitRecord(self.data.one(position), [alone], self.notes)
