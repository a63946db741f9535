"""Nain (2024): the AR(1) with a mixture of Student-t innovations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import Experiment, Row, panels, with_error

import jaxar


def by_size(summary: pd.DataFrame) -> Iterator[Row]:
    for size, own in summary.set_index("quantity").groupby("size"):
        phi, density = own.loc["phi[0]"], own.loc["density_error"]
        yield {
            "T": size,
            "fits": phi.fits,
            "failed": phi.failed,
            "unconverged": phi.unconverged,
            "1000 × bias of phi": with_error(1e3 * phi.bias, 1e3 * phi.se),
            "1000 × MSE of phi": with_error(1e3 * phi.mse, 1e3 * phi.mse_se),
            "density error": with_error(density["mean"], density.se),
        }


def plot(run: Experiment, name: str, summary: pd.DataFrame) -> None:
    figure, axes = panels(2, 5)
    figure.set_size_inches(14, 5.5)
    for column, stem in enumerate(["phi", "weights", "loc", "sigma2", "nu"]):
        above, below = axes[column], axes[column + 5]
        for quantity, own in summary[summary.quantity.str.startswith(stem)].groupby("quantity"):
            above.errorbar(
                own["size"], own.bias.abs(), own.se, marker=".", label=f"{quantity} = {own.truth.iloc[0]:.3g}"
            )
            below.errorbar(own["size"], own.mse, own.mse_se, marker=".")
        above.set(title=stem, ylim=0)
        above.legend(fontsize="small")
        below.set(xlabel="T", yscale="log")
    axes[0].set_ylabel("absolute bias")
    axes[5].set_ylabel("MSE")
    run.save(name.replace("-", "_"), figure)


def real_data(run: Experiment, waiting: np.ndarray) -> None:
    choice = jaxar.select(waiting, 1, min_order=1, family="t-mixture", max_components=3)
    table = choice.table.assign(AIC=lambda own: 2 * own.parameters - 2 * own.log_likelihood)
    table = table.rename(columns={"components": "K", "criterion": "BIC"}).round(1).astype(str)
    run.report("The choice of K", table[["K", "parameters", "log_likelihood", "AIC", "BIC", "status", "chosen"]])
    model = choice.fit.model
    innovations = waiting[1:] - model.intercept - model.phi[0] * waiting[:-1]
    points = np.linspace(innovations.min() - 5, innovations.max() + 5, 400)
    figure, (ax,) = panels(1, 1)
    ax.hist(innovations, 30, density=True, alpha=0.4)
    ax.plot(points, np.exp(model.innovations.log_density(points)))
    ax.set(
        xlabel="innovation, in minutes",
        ylabel="density",
        title=f"K = {choice.components}, phi = {model.phi[0]:.2f}",
    )
    run.save("geyser", figure)


def main() -> None:
    run = Experiment.from_command_line("nain", __doc__)
    for name, summary in run.sweep(quick={"model-1": {"lengths": [200, 400]}}).summary.groupby("grid"):
        run.report(name, by_size(summary))
        plot(run, name, summary)
    if (waiting := run.read("geyser.csv", "waiting")) is not None:
        real_data(run, waiting.to_numpy(float))


if __name__ == "__main__":
    main()
