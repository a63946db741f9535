"""`jaxar sweep`."""

from argparse import Namespace

import jax

import jaxar
from jaxar._cli import flags, output
from jaxar._cli.messages import Exit


def run(args: Namespace) -> int:
    if args.distributed:
        jax.distributed.initialize(args.coordinator, args.processes, args.process_id)
    elif flags.given(args, ["coordinator", "processes", "process_id"]):
        raise ValueError("--coordinator, --processes and --process-id go with --distributed.")
    summary = jaxar.sweep(args.config, output=args.output, progress=False if args.quiet else None).summary
    if jax.process_index() == 0:
        labelled = summary.index.names != [None]
        output.print_text(summary.to_string(index=labelled, float_format=lambda value: f"{value:.4g}"))
    return Exit.DONE
