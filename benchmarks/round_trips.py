"""How often the host calls an accelerator for a batch. A CPU poses as one, so this needs none, and times nothing.

The host waits at most once for each call of a compiled program, so that count bounds the round trips.
"""

import warnings
from collections.abc import Callable
from unittest import mock

import peers
from workloads import WORKLOADS

import jaxar
from jaxar._runtime.programs import Program
from jaxar._runtime.workers import Workers

BATCH = 1000
USES = {
    "standard errors": lambda fit: fit.standard_errors(),
    "likelihood": lambda fit: fit.log_likelihood(),
    "intervals of the gaps": lambda fit: fit.interval(0.9),
    "forecast with intervals": lambda fit: fit.forecast(10).interval(),
}


def calls(work: Callable[[], object]) -> tuple[int, object]:
    with mock.patch.object(Program, "__call__", autospec=True, side_effect=Program.__call__) as program:
        result = work()
    return program.call_count, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxar.FitWarning)
    peers.header("workload", "fit", *USES)
    with mock.patch.object(Workers, "on_cpu", False):
        for name in "AD":
            y, options = WORKLOADS[name].series(BATCH), WORKLOADS[name].options
            count, fit = calls(lambda y=y, options=options: jaxar.fit(y, **options))
            peers.row(name, count, *(calls(lambda use=use, fit=fit: use(fit))[0] for use in USES.values()))
