"""Liu, Kumar and Palomar (2019): the Student-t AR(1) with missing values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import (
    Experiment,
    Row,
    band,
    mean_of,
    one_step_errors,
    panels,
    parameters,
    placed,
    quantile_plot,
    with_error,
)

import jaxar

TRUTH = jaxar.AR(1.0, [0.5], jaxar.StudentT(0.01, 2.5))
NAMES = ["intercept", "phi[0]", "sigma2", "nu"]
TABLE_1 = {
    "t": [0.989, 0.501, 0.009, 2.234],
    "Gaussian": [1.119, 0.442, 0.033],
}
TABLE_2 = {"t": [0.4947, 0.0110], "Gaussian": [0.5337, 0.0121], "ratio": [0.4210, 0.0212]}
# For each quantity, with complete and with incomplete data.
TABLE_3 = {
    "gaussian": {
        "intercept": (7.548e-4, 8.618e-4),
        "phi[0]": (-0.1058, -0.1253),
        "sigma2": (1.702e-5, 1.665e-5),
        "prediction_error": (9.141e-6, 9.455e-6),
    },
    "t": {
        "intercept": (5.440e-4, 5.538e-4),
        "phi[0]": (-0.09580, -0.09459),
        "sigma2": (6.524e-6, 6.331e-6),
        "nu": (2.622, 2.671),
        "prediction_error": (8.836e-6, 8.831e-6),
    },
}


def figure_1(run: Experiment) -> None:
    trace = parameters(jaxar.fit(run.simulated(TRUTH, 300, 0.1), method="saem-paper").trace)
    figure, axes = panels(2, 2)
    for ax, (name, truth) in zip(axes, parameters(TRUTH).items(), strict=True):
        band(ax, np.arange(trace[name].shape[1]), trace[name])
        ax.plot(trace[name][0], label="the first series")
        ax.axhline(truth, color="black", linestyle=":", label="truth")
        ax.set(xlabel="iteration", ylabel=name)
    axes[2].legend()
    run.save("figure_1", figure)


def compared(fits: pd.DataFrame, paper: dict[str, list[float]], names: list[str]) -> Iterator[Row]:
    for estimator, own in fits.groupby("estimator", sort=False):
        for name, value in zip(names, paper[estimator.partition(",")[0]], strict=False):
            yield {"estimator": estimator, "quantity": name, **placed(value, own[name])}


def figure_2(run: Experiment, summary: pd.DataFrame) -> None:
    figure, axes = panels(2, 2)
    for ax, name in zip(axes, NAMES, strict=True):
        for fraction, own in summary[summary.quantity == name].groupby("fraction"):
            ax.errorbar(own["size"], own.mse, own.mse_se, marker=".", capsize=2, label=f"{fraction:.0%} missing")
        ax.set(xlabel="T", ylabel=f"MSE of {name}", yscale="log")
    axes[0].legend()
    run.save("figure_2", figure)
    phi = summary[summary.quantity == "phi[0]"]
    phi = phi.assign(mse=list(map(with_error, 1e3 * phi.mse, 1e3 * phi.mse_se)))
    table = phi.pivot(index="size", columns="fraction", values="mse").rename(columns="{:.0%} missing".format)
    run.report("Figure 2: 1000 × the MSE of phi", table.rename_axis("T").reset_index())


def closes(run: Experiment) -> Iterator[tuple[str, pd.Series]]:
    if (hang_seng := run.read("hang_seng.csv")) is None:
        return
    yield "Hang Seng", hang_seng
    try:
        from arch.data import sp500
    except ImportError:
        print("Skipping the S&P 500, which comes with `pip install arch`.\n")
    else:
        yield "S&P 500", sp500.load()["Close"]


def real_data(run: Experiment, series: dict[str, pd.Series]) -> None:
    figure, axes = panels(1, len(series))
    for ax, (title, close) in zip(axes, series.items(), strict=True):
        returns, rows = np.log(close).diff()["2017-01-03":].to_numpy()[:260], []
        for family, method in (("gaussian", "em"), ("t", "saem")):
            model = jaxar.fit(run.thinned(returns[:250], 10, 1), family=family, method=method).model
            errors = one_step_errors(model, returns)
            ours = parameters(model) | {"prediction_error": np.square(errors[:, -10:]).mean(1)}
            for name, (complete, incomplete) in TABLE_3[family].items():
                row = {
                    "family": family,
                    "quantity": name,
                    "paper, complete": complete,
                    "ours, complete": ours[name][0],
                }
                rows.append(row | placed(incomplete, ours[name][1:]))
        run.report(f"Table III on the {title}", rows)
        quantile_plot(ax, errors[0], title)
    run.save("figure_4", figure)


def main() -> None:
    run = Experiment.from_command_line("liu_ar1", __doc__)
    alone = {"estimators": {"name": "t", "method": "saem-paper"}}
    few = {"lengths": [200, 300], "gaps": {"kind": "random", "fraction": [0.1, 0.2]}}
    result = run.sweep(quick={"table-1": alone, "figure-2": few | alone, "table-2": alone})
    grids = dict(list(result.table.groupby("grid")))
    figure_1(run)
    run.report("Table I", compared(grids["table-1"], TABLE_1, NAMES))
    figure_2(run, result.summary[result.summary.grid == "figure-2"])
    run.report("Table II", compared(grids["table-2"], TABLE_2, ["phi[0]", "prediction_error"]))
    errors = [
        {
            "table": grid,
            "estimator": estimator,
            "1000 × the MSE of phi": mean_of(1e3 * (own["phi[0]"] - 0.5) ** 2),
        }
        for grid in ("table-1", "table-2")
        for estimator, own in grids[grid].groupby("estimator", sort=False)
    ]
    run.report("Accuracy in the settings of Tables I and II", errors)
    if series := dict(closes(run)):
        real_data(run, series)


if __name__ == "__main__":
    main()
