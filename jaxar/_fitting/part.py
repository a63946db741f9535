"""The series of a fit that share one model. A selection gives a fit several parts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxar._estimators.target import Target
from jaxar._fitting.estimates import Estimates
from jaxar._fitting.job import Job
from jaxar._fitting.workers import progress_bar
from jaxar._inference.likelihood import TOLERANCE
from jaxar._inference.uncertainty import Uncertainty
from jaxar._models.student import NU_MAX


@dataclass(frozen=True)
class Part:
    job: Job
    estimates: Estimates

    def take(self, index: np.ndarray) -> "Part":
        return Part(self.job.take(index), self.estimates.take(index))

    def moved(self, **changes: object) -> "Part":
        return Part(replace(self.job, **changes), self.estimates)

    @cached_property
    def usable(self) -> "Part":
        """Without the series that failed."""
        usable = self.estimates.usable
        return self if usable.all() else self.take(np.flatnonzero(usable))

    @cached_property
    def parameters(self) -> np.ndarray:
        return self.estimates.parameters

    @cached_property
    def likelihoods(self) -> tuple[np.ndarray, np.ndarray]:
        with progress_bar(len(self.job), self.job.options.progress, "likelihood") as bar:
            return self.job.likelihoods(self.parameters, TOLERANCE, bar)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.job.method == "ratio":
            raise ValueError("the ratio estimator maximises no likelihood, and so has no standard errors")
        with progress_bar(len(self.job), self.job.options.progress, "standard errors") as bar:
            return self.job.uncertainties(self.parameters, bar)

    def scored(self) -> np.ndarray:
        """How many observed values each series' likelihood counts."""
        job, counts = self.job, []
        for member, presample in zip(job.members, job.target.presample, strict=True):
            times = job.data.observed(member)[1]
            counts.append(len(times) if job.method == "exact" else (times - times[:1] >= presample).sum())
        return np.array(counts, int)

    def columns_in(self, widest: Target) -> list[int]:
        """Where each of this part's parameters stands among those of a wider model."""
        wide = widest.names
        return [wide.index(name if name in wide else f"{name}[0]") for name in self.job.target.names]

    def widened(self, values: np.ndarray, widest: Target) -> np.ndarray:
        """The same models in the wider one's terms: zeros for more lags, no weight on more components."""
        gaussian = self.job.target.family == "gaussian"
        spare = {"sigma2": 1.0, "nu": np.inf if gaussian else NU_MAX}
        blank = [1.0 if name == "weights[0]" else spare.get(name.partition("[")[0], 0.0) for name in widest.names]
        wide = np.where(np.isnan(values[..., :1]), np.nan, blank)
        wide[..., self.columns_in(widest)] = values
        return wide
