"""`jaxar simulate`."""

import dataclasses
from argparse import Namespace

import jax
import numpy as np
import pandas as pd

from jaxar._cli import flags, output
from jaxar._cli.messages import Exit
from jaxar._files import write_frame
from jaxar._files.reading import MAX_VALUES
from jaxar._models.ar import AR
from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.simulation import delete_at_random, delete_blocks, simulate
from jaxar._models.spec import family_named
from jaxar._runtime.workers import MAX_SEED, Purpose, Workers, as_key, key_data


def run(args: Namespace) -> int:
    output.check_destinations(args)
    count("--length times --series", args.length * args.series, 1, MAX_VALUES)
    count("--gap-length", args.gap_length, 1, args.length)
    if not 0 <= args.missing <= 1:
        raise ValueError("--missing must lie between 0 and 1; write 20% as 0.2.")
    values = _series(AR(args.intercept, args.phi, _innovations(args), beta=args.beta, lags=args.lags), args)
    names = ["value"] if args.series == 1 else [f"series{number + 1}" for number in range(args.series)]
    frame = pd.DataFrame(values.T, pd.RangeIndex(args.length, name="time"), pd.Index(names))
    write_frame(frame, args.output)
    if args.plot:
        from jaxar._plots.series import plot_table

        output.write_picture(plot_table(frame), args.plot)
    return Exit.DONE


def _innovations(args: Namespace) -> Family:
    given = flags.given(args, ["weights", "loc", "sigma2", "nu"])
    size = max(map(len, given.values()), default=1)
    law = family_named(args.family)
    mixture, defaults = law.has_components, dataclasses.asdict(law.blank(size))
    for name, values in given.items():
        if name not in defaults:
            raise ValueError(f"--family {args.family} has no --{name}.")
        if len(values) > 1 and not mixture:
            raise ValueError(f"--{name} takes one value, unless the family is t-mixture.")
        if len(values) not in (1, size):
            raise ValueError(f"--{name} needs one value, or one for each of the {size} components.")
    return law(**{name: np.resize(own, defaults[name].shape) for name, own in (defaults | given).items()})


def _series(model: AR, args: Namespace) -> np.ndarray:
    def one(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Separate keys, so that a run without --missing gives the values that were deleted.
        for_values, for_gaps = jax.random.split(as_key(key))
        whole = simulate(for_values, model, args.length, **flags.model_options(args, ("trend", "seasons")))
        if args.gap_length > 1:
            return whole, delete_blocks(for_gaps, whole, args.missing, args.gap_length)
        return whole, delete_at_random(for_gaps, whole, args.missing)

    keys = key_data(count("--seed", args.seed, 0, MAX_SEED), np.arange(args.series), Purpose.SIMULATION)
    with Workers.of().settings():
        whole, damaged = jax.device_get(jax.jit(jax.vmap(one))(keys))
    if not np.isfinite(whole).all():
        raise ValueError("The series overflows: this model is explosive, or its tails are too heavy.")
    return damaged
