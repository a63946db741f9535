"""Hide known values of real series and fill them: python benchmarks/imputation.py FOLDER

FOLDER holds gold.csv, hang_seng.csv, EuStockMarkets.csv, airquality.csv and presidents.csv.
"""

import sys
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import peers

import jaxar

MASKS = 5
HIDDEN = 0.15
LENGTH = 500
Filled = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]


def real_series(folder: Path) -> dict[str, np.ndarray]:
    def column(file: str, name: str) -> pd.Series:
        return pd.read_csv(folder / file)[name]

    series = {
        "WTI oil, log": np.log(pd.read_csv(str(files("jaxar") / "data/wti.csv")).price),
        "gold, log": np.log(column("gold.csv", "value")),
        "Hang Seng, log": np.log(column("hang_seng.csv", "Close")),
        "DAX, log": np.log(column("EuStockMarkets.csv", "DAX")),
        "ozone, log": np.log(column("airquality.csv", "Ozone")),
        "presidents' approval": column("presidents.csv", "value"),
    }
    recent = {name: values.iloc[-LENGTH:] for name, values in series.items()}
    return {
        name: values.loc[values.first_valid_index() : values.last_valid_index()].to_numpy()
        for name, values in recent.items()
    }


def with_jaxar(y: np.ndarray) -> Filled:
    fit = jaxar.fit(y)
    return fit.impute(), *fit.interval(0.9)


def with_lines(y: np.ndarray) -> Filled:
    return pd.DataFrame(y.T).interpolate().to_numpy().T, None, None


def with_statsmodels(y: np.ndarray) -> Filled:
    smoothed = [peers.statsmodels_fit(series, 1).get_prediction(information_set="smoothed") for series in y]
    return np.array([prediction.predicted_mean for prediction in smoothed]), *np.array(
        [prediction.conf_int(alpha=0.1).T for prediction in smoothed]
    ).swapaxes(0, 1)


def with_imputefin(y: np.ndarray) -> Filled:
    draws = peers.run("draws", y, 1).results.reshape(len(y), -1, y.shape[1])
    return draws.mean(1), *np.quantile(draws, [0.05, 0.95], axis=1, method="weibull")


def score(filled: Filled, truth: np.ndarray, hidden: np.ndarray) -> str:
    point, lower, upper = filled
    error = f"{np.abs(point - truth)[hidden].mean():.4g}"
    if lower is None or upper is None:
        return error
    return f"{error}, {((lower <= truth) & (truth <= upper))[hidden].mean():.0%}, {(upper - lower)[hidden].mean():.3g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxar.FitWarning)
    methods = {"jaxar": with_jaxar, "linear interpolation": with_lines, "statsmodels": with_statsmodels}
    methods |= {"imputeFin": with_imputefin} if peers.installed("draws") else {}
    print("Each cell: the mean absolute error, then the coverage and mean width of the 90% interval.")
    peers.header("series", "hidden", *methods)
    for name, truth in real_series(Path(sys.argv[1])).items():
        hidden = (np.random.default_rng(0).random((MASKS, len(truth))) < HIDDEN) & ~np.isnan(truth)
        hidden[:, [0, -1]] = False
        y = np.where(hidden, np.nan, truth)
        peers.row(name, hidden.sum(), *(score(method(y), truth, hidden) for method in methods.values()))
