"""Broersen and Bos: autoregressive order selection in missing data problems."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import Experiment, Row, band, mean_of, panels, placed, shown, with_error

import jaxar

UNIT = jaxar.Gaussian(1.0)
# The paper's reflection coefficients are beta^m with beta = -0.6, and ours have the other sign.
AR6 = jaxar.AR.from_reflection_coefficients(0.0, -((-0.6) ** np.arange(1, 7)), UNIT)

# L, ME and N var k, for orders 1 to 5.
TABLES_1_2 = {
    "white noise": [
        (997.2, 9.7, 9.9),
        (996.3, 19.2, 10.8),
        (995.3, 32.9, 12.1),
        (994.5, 44.0, 9.7),
        (993.4, 66.1, 12.8),
    ],
    "phi 0.9": [
        (540.4, 0.3, 0.2),
        (539.4, 7.1, 22.1),
        (538.6, 29.1, 60.2),
        (537.3, 123.1, 88.9),
        (536.1, 382.6, 36.7),
    ],
}
# ME and (L0 - L1) / N, for falling gamma.
TABLE_3 = {
    "table-3-left": (
        [0.94, 1.04, 0.89, 0.79, 0.63, 0.63, 1.05, 2.13, 4.79, 8.93, 25.61, 34.40],
        [0.975, 0.968, 0.884, 0.695, 0.431, 0.207, 0.111, 0.056, 0.023, 0.012, 0.006, 0.002],
    ),
    "table-3-right": (
        [1.13, 1.04, 0.90, 0.53, 0.42, 0.34, 0.51, 0.65, 0.74, 44.61, 1427.31, 1957.90],
        [1.632, 1.570, 1.470, 1.235, 0.855, 0.460, 0.258, 0.142, 0.063, 0.033, 0.014, 0.005],
    ),
}
# ME and L0 - L1, for N from 1000 down to 10.
TABLE_4 = [0.74, 0.93, 0.41, 0.42, 0.68, 2.24, 15.45], [63.0, 56.0, 54.0, 45.0, 32.0, 20.0, 3.5]
GAMMAS = [0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
TABLE_5 = {
    "fixed order=1": [np.nan, 128.3, 122.9, 120.6, 119.0, 118.8],
    "fixed order=2": [59.5, 49.6, 44.6, 41.1, 40.1, 40.2],
    "fixed order=3": [51.3, 30.4, 20.7, 16.8, 16.0, 15.5],
    "fixed order=4": [126.7, 29.6, 13.5, 9.1, 8.2, 8.0],
    "fixed order=5": [358.3, 55.7, 14.2, 7.6, 5.9, 6.0],
    "fixed order=6": [790.0, 113.6, 19.7, 8.4, 6.1, 5.8],
    "fixed order=10": [15059.0, 1884.0, 101.4, 10.6, 11.8, 10.1],
    "selected penalty=2": [857.6, 221.7, 28.9, 12.8, 8.9, 8.4],
    "selected penalty=3": [308.9, 51.8, 27.3, 12.4, 8.8, 8.4],
    "selected penalty=4": [110.2, 51.2, 26.9, 12.7, 9.3, 8.9],
    "selected penalty=5": [95.7, 53.0, 28.4, 14.7, 10.0, 9.3],
}


def models(fits: pd.DataFrame, order: int) -> jaxar.AR:
    return jaxar.AR(0.0, fits[[f"phi[{lag}]" for lag in range(order)]].to_numpy(), UNIT)


def by_order(fits: pd.DataFrame, name: str) -> Iterator[Row]:
    """The paper's L is -2 log-likelihood less a constant, here that which makes L about N at order 0."""
    constant = 1000 * np.log(2 * np.pi * (1 if name == "white noise" else 1 / (1 - 0.9**2)))
    reflection = models(fits[fits.order == 5], 5).reflection_coefficients()
    spread = 1000 * np.square(reflection - reflection.mean(0))
    for order, (likelihood, error, variance) in enumerate(TABLES_1_2[name], 1):
        own = fits[fits.order == order]
        yield {
            "order": order,
            "L, paper": likelihood,
            "L": mean_of(-2 * own.log_likelihood - constant),
            "ME, paper": error,
            "ME": mean_of(own.model_error),
            "N var k, paper": variance,
            "N var k": mean_of(spread[:, order - 1]),
        }


def first_order(fits: pd.DataFrame, paper: tuple[list[float], list[float]], *, each: bool) -> Iterator[Row]:
    cells, label = fits.groupby(["size", "gamma"], sort=False), "(L0 − L1)/N" if each else "L0 − L1"
    for ((size, gamma), own), error, drop in zip(cells, *paper, strict=True):
        white, fitted = (own[own.order == order].set_index("replication") for order in (0, 1))
        yield {
            "N": size,
            "γ": gamma,
            "ME, paper": error,
            "ME": mean_of(fitted.model_error),
            "median ME": round(fitted.model_error.median(), 2),
            "phi < 0": int((fitted["phi[0]"] < 0).sum()),
            f"{label}, paper": drop,
            label: mean_of(2 * (fitted.log_likelihood - white.log_likelihood) / (size if each else 1)),
        }


def table_5(run: Experiment, fits: pd.DataFrame) -> None:
    rows, (figure, axes) = [], panels(2, 2)
    for estimator, own in fits.groupby("estimator", sort=False):
        errors, paper = (
            own.groupby("gamma").model_error.agg(["mean", "sem"]),
            dict(zip(GAMMAS, TABLE_5[estimator], strict=True)),
        )
        cells = {
            f"γ = {gamma}": f"{with_error(*ours)} ({shown(paper[gamma])})".removesuffix(" ()")
            for gamma, ours in errors.iterrows()
        }
        rows.append({"model": estimator.split()[1].replace("=", " "), **cells})
        if estimator.startswith("selected"):
            ax = axes.pop(0)
            ax.errorbar(errors.index, errors["mean"], 2 * errors["sem"], marker=".", capsize=3, label="ours ± 2 SE")
            ax.plot(GAMMAS, TABLE_5[estimator], "x", color="black", label="paper")
            ax.set(title=rows[-1]["model"], xlabel="remaining fraction", ylabel="mean ME", yscale="log")
            ax.legend()
    run.report("Table 5: our mean ME, and the paper's in brackets", rows)
    run.save("table_5", figure)


def figure_1(run: Experiment, fits: pd.DataFrame) -> None:
    frequencies, (figure, (ax,)) = np.linspace(0, 0.5, 200), panels(1, 1)
    figure.set_size_inches(6.5, 4)
    spectra = models(fits, 6).spectrum(frequencies) * fits.sigma2.to_numpy()[:, None]
    band(ax, frequencies, spectra)
    ax.plot(frequencies, spectra[0], label=f"the first series, ME {fits.model_error.iloc[0]:.1f}")
    ax.plot(frequencies, AR6.spectrum(frequencies), ":", color="black", label="truth")
    ax.set(xlabel="cycles per step", ylabel="power spectral density", yscale="log")
    ax.legend()
    run.save("figure_1", figure)
    run.report("Figure 1: the ME of an AR(6) fit with half the data missing", [placed(7.6, fits.model_error)])


def main() -> None:
    run = Experiment.from_command_line("broersen", __doc__)
    fits = run.sweep(quick={"table-5": {"gaps": {"kind": "random", "fraction": 0.5}}}).table
    fits = fits.assign(gamma=(1 - fits.fraction).round(6))
    if not run.quick:
        for number, name in enumerate(TABLES_1_2, 1):
            run.report(f"Table {number}", by_order(fits[(fits.grid == "tables-1-2") & (fits.model == name)], name))
        for grid, paper in TABLE_3.items():
            run.report(f"Table 3, {grid.split('-')[-1]}", first_order(fits[fits.grid == grid], paper, each=True))
        run.report("Table 4", first_order(fits[fits.grid.str.startswith("table-4")], TABLE_4, each=False))
    fits = fits[fits.grid == "table-5"]
    table_5(run, fits)
    figure_1(run, fits[(fits.gamma == 0.5) & (fits.estimator == "fixed order=6")])


if __name__ == "__main__":
    main()
