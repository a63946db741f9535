"""Run the vector engine's chains over the usable systems of a fit, on the scale of the levels."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxar._data.transforms import Transform
from jaxar._engines.packed.particles import Prediction
from jaxar._engines.vector.engine import VectorEngine
from jaxar._engines.vector.filter import one_step
from jaxar._engines.vector.law import components
from jaxar._engines.vector.system import VectorLayout
from jaxar._models.var import VAR, VectorSpec, assembled
from jaxar._results.ask import Ask
from jaxar._results.quantiles import Mixture, mean_and_quantiles
from jaxar._results.vector.assessment import VectorAssessment
from jaxar._results.vector.record import VarRecord
from jaxar._runtime import buckets
from jaxar._runtime.recall import Recall
from jaxar._runtime.workers import Batch, Purpose, joined, spread, take

# About this many values of all the draws are held at once.
_HELD = 2**23
_CHAINS, _MODELS = 32, 128


def of_levels(model: VAR, transform: Transform) -> VAR:
    """The models of what the regression leaves of the levels, from a batch of models of the fitted values."""
    lags, phi = transform.lags_of_levels(model.lags), np.moveaxis(np.asarray(model.phi), -3, -1)
    size, (scatter, nu) = phi.shape[-2], (model.innovations.scatter, model.innovations.nu)
    if transform.differenced:
        ones = transform.phi_of_levels(0 * phi, model.lags)
        phi = transform.phi_of_levels(phi, model.lags) - ones * ~np.eye(size, dtype=bool)[..., None]
    like = VectorSpec.of(size, family="gaussian" if nu is None else "t", lags=lags).blank()
    return assembled(like, model.intercept, np.moveaxis(phi, -1, -3), None, scatter, nu)


class Remainders(NamedTuple):
    """The levels of the usable systems as the sum of their regression and the rest, with the time last."""

    rests: Float[np.ndarray, "systems series time"]
    offsets: Float[np.ndarray, "systems series time"]
    design: Float[np.ndarray, "systems terms time"]

    @classmethod
    def of(cls, record: VarRecord, later: np.ndarray | None = None) -> "Remainders":
        """Split a record's levels, followed by empty rows if `later` has the design of rows to forecast."""
        levels = record.transform.levels(np.reshape(record.data.values, record.values.shape)[record.usable])
        levels = np.pad(levels, ((0, 0), (0, 0), (0, 0 if later is None else later.shape[1])), constant_values=np.nan)
        if not record.data.terms:
            return cls(levels, np.zeros_like(levels), levels[:, :0])
        design = np.stack([record.data.design(record.members(system)[0]) for system in record.usable])
        design = design if later is None else np.concatenate([design, later], 1)
        if record.transform.differenced:
            # The steps before the first level do not matter, and may have no covariates.
            begun = np.cumsum(~np.isnan(levels).all(1), 1)[..., None] > 1
            design = np.where(begun, design, np.nan_to_num(design)).cumsum(1)
        offsets = np.einsum("sik,stk->sit", np.asarray(record.model(record.usable).beta), design)
        return cls(levels - offsets, offsets, design.mT)


def anchors(model: VAR, values: np.ndarray) -> np.ndarray:
    """Each series' first value, or for an empty series the model's mean. Both arguments have a batch axis."""
    first = np.take_along_axis(values, np.isnan(values).argmin(-1)[..., None], -1)
    persistence = np.eye(values.shape[-2]) - np.sum(model.phi, -3)
    mean = np.linalg.pinv(persistence) @ np.asarray(model.intercept)[..., None]
    return np.where(np.isnan(first), mean, first)[..., 0]


def predicted(record: VarRecord, model: VAR, rests: Float[np.ndarray, "series time"]) -> Prediction:
    """The one-step predictions of a system without its regression, from a batch of one model."""
    length, workers = rests.shape[1], record.options.workers()
    y = np.pad(rests, ((0, 0), (0, buckets.vector_length(length) - length)), constant_values=np.nan)[None]
    layout = VectorLayout(1, VectorLayout.of(np.isnan(rests)[None], model.lags, ends=True).rows)
    batch = Batch(workers, 1, VectorEngine(layout).load(y.shape, model.order, 1, 4))
    found = batch.apply(one_step, (layout,), (record.keys(Purpose.PREDICTION, record.usable[:1], None), model, y))
    return Prediction(*(part[0, :, :length] for part in found))


def _in_units(model: VAR, centre: np.ndarray, scale: np.ndarray) -> VAR:
    """Models of shape (systems, draws), for each system's values less its centre and over its scale."""
    intercept = (model.intercept - centre[:, None] + np.einsum("sdkij,sj->sdi", model.phi, centre)) / scale[:, None]
    rows, columns = scale[:, None, :, None], scale[:, None, None]
    phi, scatter = model.phi * (columns / rows)[:, :, None], model.innovations.scatter / columns / rows
    return assembled(model, intercept, phi, None, scatter, model.innovations.nu)


def _summary(key: Array, levels: Float[Array, " levels"], blocks: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    """A system's cells, and the mean and the quantiles at each, from the laws of its blocks of chains."""
    times, series, *_ = blocks[0]
    means = jnp.concatenate([means + shift[series, times] for _, _, means, _, shift in blocks]).reshape(-1, times.size)
    scales = jnp.concatenate([block[3] for block in blocks]).reshape(means.shape)
    return times, series, mean_and_quantiles(means, scales, levels).reshape(-1, *times.shape)


def infer(assessment: VectorAssessment, remainders: Remainders, ask: Ask, recall: Recall) -> list[np.ndarray]:
    """For each series, a copy for each row that is asked for with that row in all its gaps, on the user's scale."""
    record, (rests, offsets, design) = assessment.record, remainders
    estimate, (count, size, length) = record.model(record.usable[:, None]), rests.shape
    drawn = assessment.drawn(ask.draws or _MODELS, ask.seed) if ask.uncertain else estimate
    model = take(of_levels(estimate, record.transform), (slice(None), 0))
    span, heavy = max(model.lags, default=0), record.spec.sampled
    before = VectorEngine.run_in(model.lags) * bool(np.isnan(rests[..., :span]).any())
    padding = (0, 0), (0, 0), (before, buckets.vector_length(before + length) - before - length)
    centre, scale = anchors(model, rests), np.sqrt(np.diagonal(model.innovations.scatter, axis1=1, axis2=2))
    y = np.pad((rests - centre[..., None]) / scale[..., None], padding, constant_values=np.nan)
    layout = VectorLayout.of(np.isnan(y[..., : before + length]), model.lags, ends=True)
    models, cells = _in_units(of_levels(drawn, record.transform), centre, scale), layout.lanes * layout.rows
    changes = np.zeros((*models.intercept.shape, 0)) if drawn.beta is None else drawn.beta - np.asarray(estimate.beta)
    changes, design = changes / scale[:, None, :, None], np.pad(np.nan_to_num(design, posinf=0, neginf=0), padding)

    moments = int(np.clip(_HELD // (_CHAINS * cells), 2, 32)) if heavy and not ask.draws else 1
    chains = ask.draws or (_MODELS if ask.uncertain else _CHAINS if heavy else 1)
    block = 1 if ask.uncertain or not (heavy or ask.draws) else 16 if cells * layout.rows < 2**18 else 2
    load = VectorEngine(layout).load(y.shape, model.order, block, 20 + 3 * moments)
    batch = Batch(record.options.workers(), count, load._replace(numbers=load.numbers + 3 * chains * moments * cells))
    keys = record.keys(Purpose.SAMPLE if ask.draws else Purpose.POSTERIOR, record.usable, ask.seed)

    static, firsts = (layout, block, moments), range(0, chains, block)

    def of_block(places: np.ndarray, first: int) -> tuple[tuple, np.ndarray]:
        """The arguments of a block of chains, and what its models' regression adds to the estimate's."""
        which, zeros = (places, first * ask.uncertain), np.zeros(len(places), np.int32)
        shift = np.asarray(changes[which] @ design[places])
        return (keys[places], take(models, which), y[places] - shift, zeros + before + length, zeros + first), shift

    def run(places: np.ndarray, real: int, first: int) -> tuple:
        arguments, shift = of_block(places, first)
        times, series, means, scales, values = recall.run(batch, components, static, arguments, real)
        at_cells = shift[np.arange(real)[:, None, None], series.clip(max=size - 1), times.clip(max=y.shape[2] - 1)]
        return times, series, means + at_cells[:, None], scales, values + at_cells[:, None]

    def on_host(places: np.ndarray, real: int) -> Iterator[tuple]:
        runs = batch.blocks(lambda first: run(places, real, first), firsts)
        for place in range(real):
            (times, *_), (series, *_), *laws = zip(*take(runs, place), strict=True)
            means, scales, values = (np.concatenate(part)[:, times < y.shape[2]] for part in laws)
            quantiles = map(Mixture(means, scales).quantile, ask.levels)
            yield times, series, values[: ask.draws] if ask.draws else [means.mean(0), *quantiles]

    def on_device(places: np.ndarray, real: int) -> Iterator[tuple]:
        calls = (batch.cast(of_block(places, first)) for first in firsts)
        blocks = [(*batch.program(components, static)(*arguments)[:4], shift) for arguments, shift in calls]
        arguments = batch.cast((keys[places], spread(np.array(ask.levels), len(places))))
        for times, series, rows in zip(*batch.run(_summary, (), (*arguments, blocks), real), strict=True):
            yield times, series, rows[:, times < y.shape[2]]

    def of_chunk(places: np.ndarray, real: int) -> np.ndarray:
        found, finish = (
            y[places[:real], None].repeat(ask.rows, 1),
            on_host if ask.draws or batch.workers.on_cpu else on_device,
        )
        for rows, (times, series, answers) in zip(found, finish(places, real), strict=True):
            rows[:, series[times < y.shape[2]], times[times < y.shape[2]]] = answers
        return found[..., before : before + length]

    found = centre[:, None, :, None] + scale[:, None, :, None] * joined(batch.each(of_chunk, np.arange(count)))
    whole = np.full((len(record), ask.rows, size, length), np.nan)
    whole[record.usable] = record.transform.undo(found + offsets[:, None])
    return list(whole.swapaxes(1, 2).reshape(len(record.data), ask.rows, length))
