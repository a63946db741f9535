"""Vector fits: python benchmarks/vector.py FOLDER

FOLDER has var_t.csv, three series of a t VAR(2), and var_t_imputefin.json, imputeFin's fit of them.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from speed import USES, over_fit

import jaxar
from jaxar._models.ar import flatten


def timed(y: object, seed: int = 0) -> tuple[jaxar.VarFit, float]:
    start = time.perf_counter()
    return jaxar.fit_var(y, 2, seed=seed), time.perf_counter() - start


def scatter(y: pd.DataFrame) -> list[str]:
    """How much the standard errors vary among ten seeds: for the median parameter, and for the worst."""
    errors = np.array([flatten(timed(y, seed)[0].standard_errors()) for seed in range(10)])
    shares = errors.std(0, ddof=1) / errors.mean(0)
    return [f"{share:.1%}" for share in (np.median(shares), shares.max())]


if __name__ == "__main__":
    os.environ["JAXAR_NO_CACHE"] = "1"
    print(peers.machine())
    table = pd.read_csv(Path(sys.argv[1], "var_t.csv"), index_col=0)
    known = json.loads(Path(sys.argv[1], "var_t_imputefin.json").read_text())
    theirs = flatten(jaxar.VAR(known["intercept"], known["phi"], jaxar.Multivariate(known["scatter"], known["nu"])))
    (fit, first), runs = timed(table), [timed(table, seed) for seed in range(10)]
    miss = np.median(
        [np.abs((flatten(seeded.model) - theirs) / flatten(fit.standard_errors())).max() for seeded, _ in runs]
    )
    warm, batch = np.mean([seconds for _, seconds in runs]), np.tile(table.to_numpy().T, (100, 1, 1))
    each = np.median([timed(batch)[1] / len(batch) for _ in range(4)][1:])
    peer = peers.run("var", table.to_numpy().T.reshape(1, -1), 2).seconds if peers.installed("var") else np.nan
    peers.header(
        "first call", "warm", "in a batch of 100", "imputeFin", "speed-up", "in the batch", "largest difference"
    )
    times = f"{first:.1f} s", f"{warm * 1e3:.0f} ms", f"{each * 1e3:.1f} ms", f"{peer:.1f} s"
    peers.row(*times, f"{peer / warm:,.0f}", f"{peer / each:,.0f}", f"{miss:.2f} standard errors")
    peers.header(*(f"{name}, over the fit" for name in USES))
    peers.row(*over_fit(lambda: timed(table)[0]))
    peers.header("missing", "scatter of a standard error: median", "worst")
    for share in 0, 0.25:
        thinned = table.mask(np.random.default_rng(0).random(table.shape) < share)
        peers.row(f"{thinned.isna().to_numpy().mean():.0%}", *scatter(thinned))
