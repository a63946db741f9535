"""Vector fits as plain data, and the way to them. A *system* is a run of series in the flat list of a batch."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxar._data.data import Data
from jaxar._data.transforms import Transform
from jaxar._engines.common.observations import Observations
from jaxar._engines.vector.engine import VectorEngine
from jaxar._engines.vector.system import VectorLayout
from jaxar._models.ar import flatten, is_subset
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.var import VAR, VectorSpec, assembled, parts
from jaxar._results.assessment import BORROWED
from jaxar._results.options import Options
from jaxar._results.warning import warn
from jaxar._runtime import buckets, solving
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.workers import Purpose, key_data, progress_bar, take


@dataclass(frozen=True)
class VarRecord:
    data: Data
    spec: VectorSpec
    """The model to fit, with a leading axis over the systems on every leaf."""
    options: Options
    estimates: Estimates
    basis: "tuple[VarRecord, np.ndarray, np.ndarray] | None" = None
    """For parameters that are applied to other data: the record that estimated them, each system's number in it, and
    each parameter's place in it."""
    offset: int = 0
    """Added to a system's number to give the position that its keys come from."""
    chosen: int | None = None
    """The one series that is shown, if the others are there only for its sake."""

    def __len__(self) -> int:
        return len(self.estimates.status)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.container.shape[:-1]

    @property
    def transform(self) -> Transform:
        return Transform.of(self.options.transform)

    @property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(self.estimates.usable)

    @property
    def status(self) -> np.ndarray:
        return self.estimates.status

    @property
    def iterations(self) -> np.ndarray:
        return self.estimates.iterations

    @property
    def parameters(self) -> np.ndarray:
        return self.estimates.parameters

    @property
    def remarks(self) -> tuple[str, ...]:
        return *self.data.notes, *[BORROWED] * bool(self.basis)

    def with_progress(self, progress: bool | None) -> "VarRecord":
        return replace(self, options=replace(self.options, progress=progress))

    def trace(self) -> np.ndarray:
        return self.estimates.padded(self.iterations.max() + 1)

    def members(self, system: int) -> range:
        return range(system * self.spec.series, (system + 1) * self.spec.series)

    @cached_property
    def fitted(self) -> Data:
        return self.transform.apply(self.data)

    @cached_property
    def values(self) -> np.ndarray:
        """The values after any transform, of shape (systems, series, time)."""
        return np.reshape(self.fitted.values, (len(self), self.spec.series, -1))

    @cached_property
    def names(self) -> tuple[str, ...]:
        container, spec, terms = self.data.container, self.spec, self.data.terms
        series = [member if container.kind == "array" else container.name(member) for member in self.members(0)]
        lags = [f"lag {lag}" for lag in spec.lags] if is_subset(spec.lags) else range(spec.order)
        return spec.labelled(series, terms.names if terms else (), lags)

    def model(self, systems: Any) -> VAR:
        return self.spec.model(self.estimates.parameters[systems])

    def keys(self, purpose: Purpose, systems: np.ndarray, seed: int | None = None) -> np.ndarray:
        return key_data(self.options.seed if seed is None else seed, systems + self.offset, purpose)

    def seen(self, systems: np.ndarray) -> tuple[VectorLayout, Observations]:
        """The layout and the observations of these systems, padded to one of few lengths."""
        length = self.values.shape[2]
        more, exog = buckets.vector_length(length) - length, None
        values = np.pad(self.values[systems], ((0, 0), (0, 0), (0, more)), constant_values=np.nan)
        if self.data.terms:
            exog = buckets.stack([*map(self.fitted.design, systems * self.spec.series)], length + more, 0.0)
        return VectorLayout.of(np.isnan(values), self.spec.lags), Observations(values, exog=exog)  # pyright: ignore[reportArgumentType]


def solved(
    options: Options, layout: VectorLayout, keys: np.ndarray, seen: Observations, spec: VectorSpec, bar: tqdm
) -> Estimates:
    """The estimates of some systems, which lie along the first axis of every leaf of the arguments."""
    workers, like = options.workers(options.dtype), spec.blank()
    # Single precision cannot hold a price and its noise at once, so the level comes off on the host.
    values = np.asarray(seen.values)
    level = np.nan_to_num(np.take_along_axis(values, np.isnan(values).argmin(2)[..., None], 2), posinf=0, neginf=0)
    centred = seen._replace(values=values - level)
    found = solving.estimate(workers, options.saem(spec), VectorEngine(layout), keys, centred, spec, bar)
    (intercept, phi, *rest), level = parts(found.trace, like), level[..., 0].repeat(found.iterations + 1, 0)
    intercept = intercept + level - np.einsum("skij,sj->si", phi, level)
    return found._replace(trace=flatten(assembled(like, intercept, phi, *rest)))


def fitted(data: Data, spec: VectorSpec, options: Options) -> VarRecord:
    count = math.prod(data.container.shape[:-1])
    record = VarRecord(data, spec, options, Estimates.failed(np.zeros(count), spec.size))
    faults = {series // spec.series: code for series, (code, _) in sorted(record.fitted.faults.items(), reverse=True)}
    pieces = [(np.array([*faults], int), Estimates.failed(np.array([*faults.values()]), spec.size))]
    if len(sound := np.setdiff1d(range(count), [*faults]).astype(int)):
        (layout, seen), keys = record.seen(sound), record.keys(Purpose.FIT, sound)
        with progress_bar(len(sound), options.progress, "fitting", " systems") as bar:
            pieces.append((sound, solved(options, layout, keys, seen, take(spec, sound), bar)))
    return replace(record, estimates=Estimates.merged(pieces))


def _culprits(record: VarRecord, system: int) -> str:
    status, members, table = record.status[system], record.members(system), pd.DataFrame(record.values[system].T)

    def named(*places: Any) -> str:
        return " and ".join(record.data.container.describe(members[place]) for place in places)

    for place, series in enumerate(members):
        if series in record.fitted.faults:
            return f"{named(place)}: {record.fitted.faults[series][1]}".removesuffix(": ")
    counts, present = table.count().to_numpy(), table.notna().to_numpy(float)
    if status in (Status.ALL_MISSING, Status.TOO_SHORT):
        advice = "; shrinkage makes do with fewer" if counts.min() > 2 else ""
        return f"{named(counts.argmin())} has {counts.min():,} values{advice}"
    if status in (Status.CONSTANT, Status.INFINITE):
        return named(np.argmax(table.nunique() == 1 if status == Status.CONSTANT else np.isinf(table).any()))
    if status == Status.NEVER_TOGETHER:
        return named(*np.argwhere(present.T @ present == 0)[0])
    if status == Status.SINGULAR:
        values, vectors = np.linalg.eigh(np.nan_to_num(table.dropna().corr().to_numpy()))
        return f"see {named(*np.flatnonzero(np.abs(vectors[:, 0]) > 0.1)[:4])}" if abs(values[0]) < 1e-6 else ""
    return ""


def announce(record: VarRecord) -> VarRecord:
    """Raise for a lone system that failed, and otherwise give one warning for everything amiss."""
    status, lines = record.status, list(record.data.notes if record.data.inserted else ())
    for code in np.unique(status[status > Status.NU_AT_BOUND])[::-1]:
        systems = np.flatnonzero(status == code)
        text = Status(code).message + f" ({_culprits(record, systems[0])})".removesuffix(" ()")
        if code >= FIRST_FAILURE and not record.shape:
            raise ValueError(f"cannot fit these series together: {text}")
        several = f"{len(systems):,} of {len(status):,} systems, the first being number {systems[0]}"
        lines.append(f"{several}: {text}." if record.shape else f"The fit is {text}.")
    if lines:
        warn("\n".join(lines))
    return record
