"""`jaxar sweep`."""

from argparse import Namespace

import jax

import jaxar
from jaxar._cli import flags, output
from jaxar._cli.messages import Exit
from jaxar._files import protect_input, write_frame
from jaxar._files.formats.compression import inner_suffix
from jaxar._files.writers import results
from jaxar._sweep.display import as_latex


def run(args: Namespace) -> int:
    if args.distributed:
        jax.distributed.initialize(args.coordinator, args.processes, args.process_id)
    elif flags.given(args, ["coordinator", "processes", "process_id"]):
        raise ValueError("--coordinator, --processes and --process-id go with --distributed.")
    output.check_picture(args.plot)
    if args.table and inner_suffix(args.table) != ".tex":
        results.check_suffix(inner_suffix(args.table))
    for path in filter(None, (args.table, args.plot)):
        protect_input(args.config, path)
    result = jaxar.sweep(args.config, args.output, time_limit=args.time_limit, progress=False if args.quiet else None)
    if jax.process_index() > 0:
        return Exit.DONE
    labelled = result.summary.index.names != [None]
    output.print_text(result.summary.to_string(index=labelled, float_format=lambda value: f"{value:.4g}"))
    if args.table and inner_suffix(args.table) == ".tex":
        results.deliver(as_latex(result.pivot(args.quantity, args.statistic)).encode(), args.table)
    elif args.table:
        write_frame(result.pivot(args.quantity, args.statistic), args.table)
    if args.plot:
        output.write_picture(result.plot(args.quantity, args.statistic), args.plot)
    return Exit.DONE
