"""One process of test_devices.py: `worker.py FOLDER METHODS CHUNK [killed | ADDRESS RANK]`."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax

import jaxar
from jaxar._sweep.store import Folder

ESTIMATORS = {"saem": {"method": "saem"}, "em": {"method": "em", "family": "gaussian"}}

folder, methods, chunk, *rest = Path(sys.argv[1]), *sys.argv[2:]
cluster = rest if len(rest) == 2 else None
CONFIG = {
    "replications": 9,
    "chunk": int(chunk),
    "lengths": [80, 100],
    "models": {"intercept": 1, "phi": [0.5], "sigma2": 0.01},
    "gaps": {"kind": "random", "fraction": 0.1},
    "estimators": [ESTIMATORS[method] for method in methods.split()],
}

rank = int(cluster[1]) if cluster else 0
if cluster:
    # Left alone, Gloo listens on whatever address the host's name has.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        cluster[0], 2, rank, coordinator_bind_address=cluster[0], cluster_detection_method="deactivate"
    )
if rest == ["killed"]:
    add = Folder.add

    def add_then_die(*chunk):
        add(*chunk)
        os.kill(os.getpid(), signal.SIGKILL)

    Folder.add = add_then_die

# Only the first process needs to see the output folder.
result = jaxar.sweep(CONFIG, folder / "sweep" if rank == 0 else folder / "unused")
result.summary.to_parquet(folder / f"summary-{rank}.parquet")

y = np.random.default_rng(0).standard_t(4, (9, 100))
y[:, 5::10] = np.nan
for method in methods.split():
    jaxar.fit(y, **ESTIMATORS[method]).model.phi.tofile(folder / f"{method}-{rank}")

if cluster:
    refusals = []
    for refused in (lambda: jaxar.sweep(CONFIG | {"seed": 1}, folder / "sweep"), lambda: jaxar.fit(y + rank)):
        try:
            refused()
        except ValueError as error:
            refusals.append(str(error))
    (folder / f"refusals-{rank}").write_text("\n".join(refusals))
