"""Volatility and noise: python benchmarks/layers.py [speed] [exact=FOLDER] [risk=FOLDER]

speed  A batch of 64 series of 1,500 returns, beside stochvol's svtsample at its defaults on three of them.
exact  Ten seeds on each series of FOLDER, beside the fits by filtering on a grid that its exact.json has.
risk   The 1% value at risk of hang_seng.csv and dow_jones.csv in FOLDER: fitted on 2003 to 2006, and run through
       2007 to 2012 without a refit. The peer is the AR(1)-GARCH(1, 1) with t innovations of the package arch.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from scipy import stats
from workloads import returns

import jaxar
from jaxar._models.ar import flatten

LEVEL = 0.01


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def speed() -> None:
    y = returns(64)
    peer = peers.run("stochvol", y[:3], 0).seconds if peers.installed("stochvol") else np.nan
    peers.header("work", "first call", "warm, a series", "stochvol, a series", "ratio")
    calls = {
        "fit": lambda: jaxar.fit(y, volatility=True),
        "fit in float32": lambda: jaxar.fit(y, volatility=True, dtype="float32"),
        "fit and `volatility()`": lambda: jaxar.fit(y, volatility=True).volatility(),
        "fit and standard errors": lambda: jaxar.fit(y, volatility=True).standard_errors(),
    }
    for name, call in calls.items():
        first, warm = seconds(call), seconds(call) / len(y)
        peers.row(name, f"{first:.0f} s", f"{warm:.3f} s", f"{peer:.1f} s", f"{peer / warm:.0f}")


def exact(folder: str) -> None:
    """The distance is that of the worst parameter. Each figure is the median over the seeds, and then the worst."""
    peers.header("series", "distance, in standard errors", "log-likelihood", "standard errors", "iterations")
    for name, case in json.loads(Path(folder, "exact.json").read_text()).items():
        y, names, found = pd.read_csv(Path(folder, f"{name}.csv")).y.to_numpy(), case["names"], []
        options = {"family": "t" if "nu" in names else "gaussian", "volatility": "volatility.sigma2" in names}
        options["noise"] = "t" if "noise.nu" in names else "gaussian" if "noise.sigma2" in names else None
        for seed in range(10):
            fit = jaxar.fit(y, seed=seed, **options)
            places = [fit.parameter_names.index(one.replace("phi", "phi[0]")) for one in names]
            estimate, errors = (flatten(tree)[places] for tree in (fit.model, fit.standard_errors()))
            misses = (estimate - case["estimate"]) / case["standard_errors"], errors / case["standard_errors"] - 1
            height = abs(fit.log_likelihood() - case["log_likelihood"])
            found.append((np.abs(misses[0]).max(), height, np.abs(misses[1]).max(), fit.iterations))
        cells = zip(np.median(found, 0), np.max(found, 0), (".3f", ".2f", ".1%", ".0f"), strict=True)
        peers.row(name, *(f"{middle:{form}}, {worst:{form}}" for middle, worst, form in cells))


def by_garch(past: np.ndarray, later: np.ndarray) -> np.ndarray:
    from arch import arch_model

    fit = arch_model(np.r_[past, later], "AR", lags=1, dist="t").fit(last_obs=len(past), disp="off")
    ahead, nu = fit.forecast(start=len(past) - 1), fit.params["nu"]
    return (ahead.mean + np.sqrt(ahead.variance * (nu - 2) / nu) * stats.t.ppf(LEVEL, nu)).to_numpy()[:-1, 0]


def risk(folder: str) -> None:
    peers.header("index", "model", "days broken", "pinball loss")
    for name in ("hang_seng", "dow_jones"):
        prices = pd.read_csv(Path(folder, f"{name}.csv"), index_col=0, parse_dates=True)["Adj Close"].dropna()
        daily = 100 * np.log(prices).diff()
        past, later = daily["2003":"2006"].to_numpy(), daily["2007":"2012"].to_numpy()
        quantiles = {
            "t AR(1)": jaxar.fit(past).predict(later, quantiles=LEVEL),
            "with `volatility=True`": jaxar.fit(past, volatility=True).predict(later, quantiles=LEVEL),
            "AR-GARCH-t": by_garch(past, later),
        }
        for model, limit in quantiles.items():
            loss = np.mean((LEVEL - (later < limit)) * (later - limit))
            peers.row(name, model, f"{np.mean(later < limit):.1%}", f"{loss:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxar.FitWarning)
    print(peers.machine())
    for argument in sys.argv[1:] or ["speed"]:
        study, *given = argument.split("=", 1)
        {"speed": speed, "exact": exact, "risk": risk}[study](*given)
