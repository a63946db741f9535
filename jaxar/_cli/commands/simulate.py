"""`jaxar simulate`."""

import dataclasses
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxar._cli import flags, output
from jaxar._cli.messages import Exit
from jaxar._files import write_frame
from jaxar._files.formats.compression import inner_suffix
from jaxar._files.tables.tabulation import MAX_VALUES
from jaxar._models.ar import AR
from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.layers import Volatility
from jaxar._models.simulation import delete_at_random, delete_blocks, simulate
from jaxar._models.spec import family_named
from jaxar._models.var import VAR, Multivariate, VectorSpec
from jaxar._runtime.workers import MAX_SEED, Purpose, Workers, as_key, key_data


def run(args: Namespace) -> int:
    output.check_destinations(args)
    count("--length times --series", args.length * args.series, 1, MAX_VALUES)
    count("--gap-length", args.gap_length, 1, args.length)
    if not 0 <= args.missing <= 1:
        raise ValueError("--missing must lie between 0 and 1; write 20% as 0.2.")
    if args.correlation is not None and not args.joint:
        raise ValueError("--correlation goes with --joint.")
    if args.rounded is not None and args.rounded <= 0:
        raise ValueError("--rounded must be positive.")
    floor, ceiling = -np.inf if args.floor is None else args.floor, np.inf if args.ceiling is None else args.ceiling
    if floor >= ceiling:
        raise ValueError("--floor must be under --ceiling.")
    if (censored := flags.given(args, ("floor", "ceiling"))) and inner_suffix(args.output) == ".npy":
        raise ValueError("An npy file has no way to mark a censored value. Write CSV or Parquet.")

    law, layers = _innovations(args), _layers(args)
    model = (
        _system(law, args)
        if args.joint
        else AR(args.intercept, args.phi, law, beta=args.beta, lags=args.lags, **layers)
    )
    shown = values = _series(model, args).T
    if args.rounded is not None:
        shown = np.char.mod("%.15g", np.round(values / args.rounded) * args.rounded).astype(float) + 0.0
    names = ["value"] if args.series == 1 else [f"series{number + 1}" for number in range(args.series)]
    cells = frame = pd.DataFrame(shown, pd.RangeIndex(args.length, name="time"), pd.Index(names))
    if censored:
        cells = frame.map(repr, na_action="ignore").astype(object)
        cells = cells.mask(floor >= values, f"<{floor!r}").mask(ceiling <= values, f">{ceiling!r}")
    write_frame(cells, args.output)
    if args.plot:
        from jaxar._plots.series import plot_table

        output.write_picture(plot_table(frame.clip(floor, ceiling)), args.plot)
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
    return law(**{name: np.resize(values, defaults[name].shape) for name, values in (defaults | given).items()})


def _layers(args: Namespace) -> dict[str, Any]:
    volatility, noise = args.volatility, args.noise
    if args.joint and (volatility or noise):
        raise ValueError("--volatility and --noise are not for a vector model.")
    if (volatility and len(volatility) != 2) or (noise and len(noise) > 2):
        raise ValueError("--volatility takes PERSISTENCE,SIGMA2, and --noise takes SIGMA2 or SIGMA2,NU.")
    law = StudentT if len(noise or ()) == 2 else Gaussian
    return {"volatility": volatility and Volatility(*volatility), "noise": noise and law(*noise)}


def _system(law: Family, args: Namespace) -> VAR:
    """The vector autoregression that the flags describe. All its series have the same intercept, scale and beta."""
    family, size, phi = vars(law), args.series, np.array(args.phi)
    VectorSpec.of(size, family=args.family)
    whole = size > 1 and len(phi) == size**2 * (len(args.lags) if args.lags else len(phi) // size**2)
    scatter = family["sigma2"] * np.where(np.eye(size), 1, args.correlation or 0)
    phi = phi.reshape(-1, size, size) if whole else phi[:, None, None] * np.eye(size)
    beta = args.beta and [args.beta] * size
    return VAR(np.full(size, args.intercept), phi, Multivariate(scatter, family.get("nu")), beta=beta, lags=args.lags)


def _series(model: AR | VAR, args: Namespace) -> np.ndarray:
    def one(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Separate keys, so that a run without --missing gives the values that were deleted.
        for_values, for_gaps = jax.random.split(as_key(key))
        whole = simulate(for_values, model, args.length, **flags.model_options(args, ("trend", "seasons")))
        if args.joint:
            return whole, jax.vmap(damage)(jax.random.split(for_gaps, len(whole)), whole)
        return whole, damage(for_gaps, whole)

    def damage(key: jax.Array, series: jax.Array) -> jax.Array:
        if args.gap_length > 1:
            return delete_blocks(key, series, args.missing, args.gap_length)
        return delete_at_random(key, series, args.missing)

    seed = count("--seed", args.seed, 0, MAX_SEED)
    keys = key_data(seed, np.arange(1 if args.joint else args.series), Purpose.SIMULATION)
    with Workers.of().settings():
        whole, damaged = jax.device_get(jax.jit(jax.vmap(one))(keys))
    if not np.isfinite(whole).all():
        raise ValueError("The series overflows: this model is explosive, or its tails are too heavy.")
    return damaged.reshape(args.series, -1)
