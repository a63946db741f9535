"""A fit's series with their gaps filled, on the user's scale. Every result has an array for each series."""

from collections.abc import Sequence

import numpy as np

from jaxar._data.containers import Container
from jaxar._models.ar import every_lag
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._results.ask import Ask, BySeries
from jaxar._results.causal import Dynamics, from_the_past
from jaxar._results.explosion import largest_roots
from jaxar._results.scalar.gap_laws import GapLaws
from jaxar._results.warning import warn
from jaxar._runtime.buckets import extent
from jaxar._runtime.workers import take


def check_covariates(laws: GapLaws, container: Container, needed: BySeries, purpose: str) -> None:
    """Raise if every series lacks a covariate in its `needed` design, at `container`'s rows, and warn if some do."""
    lacking = [series for series, design in needed.items() if not np.isfinite(design).all()]
    for series in lacking[:1]:
        assert laws.data.terms is not None
        row, column = np.argwhere(~np.isfinite(needed[series]))[0]
        name, label = laws.data.terms.names[column], container.labels(series, row + 1)[row]
        subject = laws.data.container.describe(series)
        text = f"cannot {purpose} {subject}: the covariate {name!r} has no finite value at {label}"
        if len(lacking) == len(laws.lags()):
            raise ValueError(text)
        warn(f"C{text[1:]}. Such values of {len(lacking):,} series are NaN.")


def fill(laws: GapLaws, ask: Ask, edges: bool) -> list[np.ndarray]:
    """For each series, a copy for each row that is asked for, with that row in its gaps and censored values."""
    wanted, spans, designs, all_limits, lacking = {}, {}, {}, {}, {}
    for member, lags in laws.lags().items():
        levels = laws.levels(member)
        span = spans[member] = slice(*((0, len(levels)) if edges else extent(levels)))
        all_limits |= {member: laws.all_limits[member][span]} if member in laws.all_limits else {}
        if np.isnan(levels[span]).any() or member in all_limits:
            wanted[member] = laws.opened(levels[span], lags)
        if laws.data.terms:
            design = laws.design(member)[span]
            designs |= {member: design} if ask.uncertain else {}
            lacking |= {} if np.isfinite(design).all() else {member: np.pad(design, ((span.start, 0), (0, 0)))}
    check_covariates(laws, laws.data.container, lacking, "fill")
    filled = [np.tile(laws.data.exact(series), (ask.rows, 1)) for series in range(len(laws.data))]
    for member, result in (laws.draw if ask.draws else laws.summarise)(wanted, ask, designs, all_limits).items():
        values, offset = filled[member][:, spans[member]], laws.offset(member)[spans[member]]
        np.copyto(values, laws.transform.undo(result[:, -len(offset) :] + offset), where=np.isnan(values))
        if member in laws.data.bounds:
            # The way back from the levels rounds.
            lower, upper = laws.data.bounds[member][spans[member]].T
            np.clip(values, lower, upper, out=values, where=lower < upper)
    return filled


def causal(laws: GapLaws, median: bool) -> list[np.ndarray]:
    """Each series with its gaps at their centres, given only the rows up to their own."""
    data = laws.data
    filled, designs = [data.exact(series).copy() for series in range(len(data))], {}
    for number, cohort in enumerate(laws.record.usable):
        models = take(laws.models(number, slice(None)), (slice(None), 0))
        family, size = models.innovations, len(cohort.members)
        if median and not isinstance(family, Gaussian | StudentT):
            raise ValueError("a t-mixture may be skewed, and its causal fills are means; pass statistic='mean'")
        stationary = (largest_roots(np.asarray(every_lag(models))) == 1) & (np.sum(models.phi, 1) < 1 - 1e-9)
        centres = np.broadcast_to(0 if isinstance(family, StudentT) else np.nan_to_num(family.mean()), size)
        scales = np.asarray(family.sigma2 if isinstance(family, StudentT) else family.bulk_variance())
        tails = (
            np.asarray(family.nu)
            if isinstance(family, StudentT)
            else [None if isinstance(family, Gaussian) else 4] * size
        )
        drives, phi = np.asarray(models.intercept) + centres, np.asarray(models.phi)[..., None, None]
        for place, member in enumerate(cohort.members.tolist()):
            levels, gaps, limits = laws.levels(member), np.isnan(filled[member]), laws.all_limits.get(member)
            model = Dynamics(
                models.lags, phi[place], drives[place, None, None], scales[place, None, None], tails[place]
            )
            limits = None if limits is None else levels[:, None] + limits
            found = from_the_past(model, np.where(gaps, np.nan, levels)[:, None], stationary[place], limits)
            filled[member][gaps] = laws.transform.undo(found[:, 0] + laws.offset(member))[gaps]
            designs[member] = np.where(gaps[:, None], laws.design(member), 0)
    check_covariates(laws, data.container, designs, "fill")
    # The host's filter knows no volatility or noise, and is left only the rows before a first prediction.
    begun = {member: laws.levels(member)[extent(data.dense(member))[0] :] for member in laws.memories}
    begun = {member: levels for member, levels in begun.items() if np.isnan(levels).any()}
    found = (
        laws.step_quantiles(begun, [0.5])
        if median
        else {key: [np.asarray(law.mean)] for key, law in laws.one_step(begun, {}).items()}
    )
    for member, (centres,) in found.items():
        rows = slice(-len(centres), None)
        wanted = np.isnan(begun[member]) & ~np.isnan(centres)
        np.copyto(filled[member][rows], laws.transform.undo(centres + laws.offset(member)[rows]), where=wanted)
    return filled


def hidden(laws: GapLaws, layer: str, levels: Sequence[float]) -> list[np.ndarray]:
    """For each series, the centre and these quantiles of its "signal" or its "volatility" at every time."""
    if not getattr(laws.record.widest, "noise" if layer == "signal" else layer):
        option = "noise='gaussian' or noise='t'" if layer == "signal" else "volatility=True"
        raise ValueError(f"{layer}() is for a fit with {option}")
    series = {member: laws.opened(laws.levels(member), lags) for member, lags in laws.lags().items()}
    found = [np.full((1 + len(levels), len(laws.data.dense(one))), np.nan) for one in range(len(laws.data))]
    for member, rows in laws.summarise(series, Ask(levels), {}, {}, of=layer).items():
        rows = rows[:, -found[member].shape[1] :]
        found[member] = laws.transform.undo(rows + laws.offset(member)) if layer == "signal" else np.exp(rows)
    return found


def checked(laws: GapLaws, filled: list[np.ndarray], statistic: str) -> list[np.ndarray]:
    """The point fills, with medians held to the data's sign, and a warning if any lies well outside its range."""
    # Beyond a limit, the values say nothing of what range or sign is likely.
    whole = [series for series in laws.lags() if series not in laws.data.bounds]
    for series in whole if statistic == "median" else ():
        _keep_sign(laws.data.dense(series), filled[series])
    strays = [(series, fill) for series in whole if (fill := _stray(laws.data.dense(series), filled[series]))]
    if strays:
        (series, fill), others = strays[0], f" (so do fills of {len(strays) - 1:,} more)" * (len(strays) > 1)
        values = laws.data.values[series]
        advice = "With heavy tails the median (statistic='median', or --statistic median) is a safer fill. "
        warn(
            f"A fill of {fill:.4g} in {laws.data.container.describe(series)} lies well outside its values, which run "
            f"from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}{others}. {advice * (statistic == 'mean')}"
            "A log transform keeps the fills of positive data positive."
        )
    return filled


def _keep_sign(values: np.ndarray, filled: np.ndarray) -> None:
    """A fill between observed values, with a sign that none of them has, becomes the one that is nearest to zero."""
    inside, low, high = filled[slice(*extent(values))], np.nanmin(values), np.nanmax(values)
    inside[(inside < 0) & (low >= 0)] = low
    inside[(inside > 0) & (high <= 0)] = high


def _stray(values: np.ndarray, filled: np.ndarray) -> float | None:
    """The fill that is furthest beyond the data, if by a quarter of its range or with a sign that it never has."""
    inside = filled[slice(*extent(values))]
    inside = inside[~np.isnan(inside)]
    low, high = np.nanmin(values), np.nanmax(values)
    least, most = low - (high - low) / 4, high + (high - low) / 4
    beyond = np.maximum((max(least, 0) if low >= 0 else least) - inside, inside - (min(most, 0) if high <= 0 else most))
    return float(inside[beyond.argmax()]) if beyond.max() > 0 else None


def completed(laws: GapLaws, member: int, drawn: bool) -> np.ndarray:
    """A fitted series, with each censored value at a draw or else at its mean. The gaps stay."""
    fitted = laws.record.fitted
    values = fitted.exact(member).copy()
    if member in laws.all_limits and member in laws.lags():
        span = slice(*extent(levels := laws.levels(member)))
        arguments = {member: levels[span]}, Ask(draws=int(drawn)), {}, {member: laws.all_limits[member][span]}
        values[span] = (laws.draw if drawn else laws.summarise)(*arguments)[member][0] + laws.offset(member)[span]
    return np.where(np.isnan(fitted.dense(member)), np.nan, values)
