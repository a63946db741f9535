"""Tian, Dong, Wang and Huang (2003): Gaussian EM with one or two missing values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import Experiment, Row, panels, with_error

import jaxar

PHI = ["phi[0]", "phi[1]"]
STARTS = [(1.2, 0.5), (0.2, 0.4), (0.4, -0.4)]
# The paper's estimates for each true phi: one in Table 1, and one from each start in Table 2.
PAPER = {
    "table-1": {
        (0.6, 0.2): [(0.563, 0.239)],
        (0.5, -0.1): [(0.537, -0.184)],
        (0.5, 0.1): [(0.481, 0.013)],
        (-0.1, 0.4): [(-0.125, 0.318)],
    },
    "table-2": {
        (0.6, 0.2): [(0.537, -0.136), (0.526, -0.109), (0.536, -0.150)],
        (0.5, -0.1): [(0.488, -0.230), (0.488, -0.227), (0.489, -0.230)],
    },
}


def compared(fits: pd.DataFrame, grid: str) -> Iterator[Row]:
    """Our mean and standard deviation, and how many of those the paper's estimate lies from our mean."""
    for truth, estimates in PAPER[grid].items():
        own = fits[(fits.grid == grid) & (fits.model == f"AR(2) phi={list(truth)}") & (fits.gaps == "one")]
        for start, paper, (_, runs) in zip(STARTS, estimates, own.groupby("estimator", sort=False), strict=False):
            row: Row = {"true phi": truth, **({"start": start} if grid == "table-2" else {}), "paper": paper}
            for length, ours in runs.groupby("size"):
                mean, sd = ours[PHI].mean(), ours[PHI].std()
                row[f"ours, T = {length}"] = ", ".join(map(with_error, mean, sd))
                row[f"z, T = {length}"] = ", ".join(f"{z:.1f}" for z in (np.array(paper) - mean) / sd)
            yield row


def disagreements(fits: pd.DataFrame) -> Iterator[Row]:
    for gaps, own in fits.groupby("gaps"):
        by_series = own.groupby(["model", "size", "replication"])[PHI]
        widest = (by_series.max() - by_series.min()).max(axis=None)
        yield {"missing values": gaps, "largest difference in phi between methods and starts": widest}


def plot(run: Experiment, fits: pd.DataFrame) -> None:
    figure, (ax,) = panels(1, 1)
    figure.set_size_inches(6.5, 4.5)
    own = fits[(fits.grid == "table-1") & (fits.gaps == "one") & (fits["size"] == fits["size"].max())]
    for place, truth in enumerate(PAPER["table-1"]):
        ours, colour = own[own.model == f"AR(2) phi={list(truth)}"], f"C{place}"
        ax.plot(*ours[PHI].to_numpy().T, ".", color=colour, markersize=2, alpha=0.4)
        for grid, marker in (("table-1", "o"), ("table-2", "^")):
            if truth in PAPER[grid]:
                label = f"{truth}, the paper's Table {grid[-1]}"
                ax.plot(*np.transpose(PAPER[grid][truth]), marker, color=colour, mec="black", label=label)
    ax.set(xlabel=PHI[0], ylabel=PHI[1], title=f"Dots are our estimates at T = {own['size'].max()}")
    ax.legend(fontsize="small", loc="lower left")
    run.save("estimates", figure)


def real_data(hang_seng: pd.Series, dow_jones: pd.Series) -> Iterator[Row]:
    """The paper does not say which value it deletes, so each inner one is deleted in turn."""
    ratio = np.log(hang_seng / dow_jones).dropna()["2001-09-27":"2001-12-21"].to_numpy()
    copies = np.where(np.eye(len(ratio), dtype=bool), np.nan, ratio - ratio.mean())[2:-2]
    for method, fixed in (("em", {"sigma2": 1.0}), ("ecm", {"sigma2": 1.0}), ("em", None)):
        model = jaxar.fit(copies, 2, family="gaussian", method=method, intercept=False, fixed=fixed).model
        row: Row = {"method": method, "sigma2": np.median(model.innovations.sigma2)}
        for name, values in zip(PHI, model.phi.T, strict=True):
            row[f"{name}: median (range)"] = f"{np.median(values):.3f} ({values.min():.3f} to {values.max():.3f})"
        yield row


def main() -> None:
    run = Experiment.from_command_line("tian", __doc__)
    fits = run.sweep(quick={"table-1": {"lengths": 100}, "table-2": {"lengths": 100}}).table
    run.report("Table 1", compared(fits, "table-1"))
    run.report("Table 2", compared(fits, "table-2"))
    run.report("Dependence on the method and the start", disagreements(fits))
    plot(run, fits)
    hang_seng, dow_jones = run.read("hang_seng.csv"), run.read("dow_jones.csv")
    if hang_seng is not None and dow_jones is not None:
        run.report("Hang Seng to Dow Jones", real_data(hang_seng, dow_jones))


if __name__ == "__main__":
    main()
