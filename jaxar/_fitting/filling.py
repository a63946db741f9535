"""Run the posterior of the unobserved values over a fit's series, on the user's scale."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxar._data.data import MAX_VALUES, Data
from jaxar._data.transforms import Transform
from jaxar._estimators.target import count
from jaxar._fitting.buckets import buckets, extent
from jaxar._fitting.methods import footprint
from jaxar._fitting.options import MAX_SEED
from jaxar._fitting.part import Part
from jaxar._fitting.report import FitWarning
from jaxar._fitting.workers import Purpose, Workers, progress_bar, take
from jaxar._inference import posterior
from jaxar._models.ar import AR, unflatten

Series = Mapping[int, np.ndarray]
"""Some of a batch's series, by position."""

MAX_DRAWS = 1_000_000
# Unobserved steps before a series that starts with gaps, over which the model forgets the prior.
_RUN_IN = 64
_CHAINS = 32
_MODELS = 128


@dataclass(frozen=True)
class Filler:
    data: Data
    parts: list[Part]
    transform: Transform

    def levels(self, series: int) -> np.ndarray:
        return self.transform.levels(self.data.dense(series))

    def orders(self) -> dict[int, int]:
        """The order of each fitted series' model of its levels."""
        extra = self.transform.differenced
        return {int(member): part.job.target.order + extra for part in self.parts for member in part.job.members}

    def models(self, part: Part, places: np.ndarray, drawn: int = 0, seed: int | None = None) -> AR:
        """A stack of models of the levels for each place: the estimate, or else this many draws about it."""
        job, parameters = part.job.take(places), part.parameters[places]
        stacked = parameters[:, None]
        if drawn:
            singular = job.members[np.asarray(part.uncertainty.singular)[places]]
            if len(singular):
                raise ValueError(
                    f"the information of {self.data.form.describe(singular[0])} is singular, so the uncertainty of "
                    "its parameters is unknown; fit a simpler model, or leave out parameter_uncertainty"
                )
            stacked = job.drawn_models(parameters, np.asarray(part.uncertainty.inverse)[places], drawn, seed)
        order, blank = job.target.order, job.target.blank()
        phi = self.transform.phi_of_levels(stacked[..., 1 : order + 1])
        values = np.concatenate([stacked[..., :1], phi, stacked[..., order + 1 :]], axis=-1)
        return unflatten(values, AR(0.0, np.zeros(phi.shape[-1]), blank.innovations))

    def run(
        self,
        function: Callable[..., Any],
        plan: Callable[[bool, int], tuple[tuple[int, ...], int]],
        series: Series,
        purpose: Purpose,
        *extra: np.ndarray,
        drawn: int = 0,
        seed: int | None = None,
    ) -> Iterator[tuple[int, Any]]:
        """A function of `posterior` for each of these series. Results are cut to the series' length.

        `plan(has_latents, length)` gives its static arguments, and how many draws of a series it holds.
        """
        workers = Workers.of()
        for part in self.parts:
            places = np.flatnonzero(np.isin(part.job.members, list(series)))
            if not len(places):
                continue
            members, models = part.job.members[places], self.models(part, places, drawn, seed)
            own, keys = [series[member] for member in members], part.job.keys(purpose, seed)[places]
            stops = np.array([len(values) for values in own], np.int32)
            with progress_bar(len(places), part.job.options.progress, "filling") as bar:
                for chosen, values, layout in buckets(own, models.order, ends=True):
                    static, held = plan(models.innovations.has_latents, values.shape[1])
                    width, numbers = footprint(layout, values.shape[1], models.order, min(held, 64))
                    size = workers.chunk_size(len(chosen), width, numbers + 2 * held * values.shape[1])
                    shared = (np.broadcast_to(value, (len(chosen), *value.shape)) for value in extra)
                    arguments = keys[chosen], take(models, chosen), values, stops[chosen], *shared
                    results = workers.apply(function, (layout, *static), arguments, size, bar)
                    for row, place in enumerate(chosen):
                        yield int(members[place]), take(results, (row, ..., slice(stops[place])))

    def summarise(
        self, series: Series, levels: Sequence[float], uncertain: bool, chains: int = _CHAINS
    ) -> dict[int, np.ndarray]:
        """For each series, its mean in the first row and its quantiles in the others."""

        def plan(has_latents: bool, length: int) -> tuple[tuple[int, int], int]:
            used = max(chains, _MODELS) if uncertain else chains if has_latents else 1
            moments = max(_moments(length) * chains // used, 1) if has_latents else 1
            return (used, moments), used * moments

        results = self.run(
            posterior.summarise, plan, series, Purpose.POSTERIOR, np.array(levels, float), drawn=_MODELS * uncertain
        )
        return {member: np.vstack([result.mean, result.quantiles]) for member, result in results}

    def draw(self, series: Series, draws: int, uncertain: bool, seed: int | None) -> dict[int, np.ndarray]:
        draws = count("draws", draws, 1, MAX_DRAWS)
        seed = None if seed is None else count("seed", seed, 0, MAX_SEED)
        if draws * sum(map(len, series.values())) > MAX_VALUES:
            raise ValueError(f"the limit is {MAX_VALUES:,} drawn values at a time; ask for fewer, with several seeds")
        plan = lambda *_: ((draws,), draws)  # noqa: E731
        return dict(self.run(posterior.sample, plan, series, Purpose.SAMPLE, drawn=draws * uncertain, seed=seed))

    def one_step(self, series: Series) -> dict[int, posterior.Prediction]:
        """What the past predicts at each time of each series."""
        return dict(
            self.run(posterior.one_step, lambda latents, _: ((), 64 if latents else 4), series, Purpose.PREDICTION)
        )

    def _fill(self, compute: Callable[[Series], dict[int, np.ndarray]], rows: int, edges: bool) -> list[np.ndarray]:
        """Copies of every series, with the gaps of each taken from a row of what `compute` gives."""
        wanted, spans = {}, {}
        for member, order in self.orders().items():
            levels = self.levels(member)
            start, stop = spans[member] = (0, len(levels)) if edges else extent(levels)
            if np.isnan(levels[start:stop]).any():
                wanted[member] = run_in(levels[start:stop], order)
        results = compute(wanted)
        filled = [np.tile(self.data.dense(series), (rows, 1)) for series in range(len(self.data))]
        for member, result in results.items():
            start, stop = spans[member]
            values = filled[member][:, start:stop]
            np.copyto(values, self.transform.undo(result[:, start - stop :]), where=np.isnan(values))
        return filled

    def summary(self, levels: Sequence[float], edges: bool, uncertain: bool = False) -> list[np.ndarray]:
        return self._fill(lambda series: self.summarise(series, levels, uncertain), 1 + len(levels), edges)

    def impute(self, statistic: str, edges: bool) -> list[np.ndarray]:
        if statistic not in ("mean", "median"):
            raise ValueError(f"statistic must be 'mean' or 'median', not {statistic!r}")
        filled = [rows[-1] for rows in self.summary([0.5] * (statistic == "median"), edges)]
        strays = [
            (series, fill) for series in self.orders() if (fill := _stray(self.data.dense(series), filled[series]))
        ]
        if strays:
            (series, fill), others = strays[0], f" (so do fills of {len(strays) - 1:,} more)" * (len(strays) > 1)
            values = self.data.values[series]
            warnings.warn(
                f"A fill of {fill:.4g} in {self.data.form.describe(series)} lies well outside its values, which run "
                f"from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}{others}. "
                + "With heavy tails the median (statistic='median', or --statistic median) is a safer fill. "
                * (statistic == "mean")
                + "A log transform keeps the fills of positive data positive.",
                FitWarning,
                stacklevel=3,
            )
        return filled

    def sample(self, draws: int, edges: bool, uncertain: bool, seed: int | None) -> list[np.ndarray]:
        return self._fill(lambda series: self.draw(series, draws, uncertain, seed), draws, edges)

    def observed_spans(self) -> tuple[dict[int, np.ndarray], Callable[..., list[np.ndarray]]]:
        """The fitted series without their outer gaps, and a function that puts results for them back in place."""
        levels = {member: self.levels(member) for member in self.orders()}
        spans = {member: slice(*extent(values)) for member, values in levels.items()}

        def restore(results: Series, *shape: int, blank: Any = np.nan) -> list[np.ndarray]:
            whole = [np.full((*shape, len(self.data.dense(series))), blank) for series in range(len(self.data))]
            for member, values in results.items():
                whole[member][..., spans[member]] = values
            return whole

        return {member: values[spans[member]] for member, values in levels.items()}, restore

    def responsibilities(self, components: int) -> list[np.ndarray]:
        series, restore = self.observed_spans()
        plan = lambda _, length: ((_CHAINS, _moments(length)), _CHAINS * _moments(length))  # noqa: E731
        shares = self.run(posterior.responsibilities, plan, series, Purpose.POSTERIOR)
        return restore(
            {member: np.vstack([own, *[0 * own[0]] * (components - len(own))]) for member, own in shares}, components
        )


def _stray(values: np.ndarray, filled: np.ndarray) -> float | None:
    """The fill that is furthest beyond the data, if by a quarter of its range or with a sign that it never has."""
    inside = filled[slice(*extent(values))]
    low, high = np.nanmin(values), np.nanmax(values)
    least, most = low - (high - low) / 4, high + (high - low) / 4
    beyond = np.maximum((max(least, 0) if low >= 0 else least) - inside, inside - (min(most, 0) if high <= 0 else most))
    return float(inside[beyond.argmax()]) if beyond.max() > 0 else None


def _moments(length: int) -> int:
    """How many draws each chain gives. All are held at once, so a long series makes do with fewer."""
    return 16 if length <= 8192 else 8 if length <= 131_072 else 2


def run_in(levels: np.ndarray, order: int) -> np.ndarray:
    """The series, after a run of unobserved steps if any of its first p values is missing."""
    return np.concatenate([np.full(_RUN_IN + order, np.nan), levels]) if np.isnan(levels[:order]).any() else levels
