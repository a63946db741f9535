"""Liu, Kumar and Palomar (2019): the Student-t AR(p) with missing values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import Experiment, Row, band, one_step_errors, panels, parameters, placed, quantile_plot

import jaxar

TRUTH = jaxar.AR(1.0, [0.9, 0.12, -0.16], jaxar.StudentT(0.01, 1.0))
GROUPS = {
    "intercept": ["intercept"],
    "phi": ["phi[0]", "phi[1]", "phi[2]"],
    "sigma2": ["sigma2"],
    "nu": ["nu"],
}
TABLE_1 = {
    "t": [0.021, 0.006, 0.100, 0.002],
    "Gaussian": [0.183, 0.076, 1040.0],
    "ratio": [0.920, 0.635, 17.1],
}
TABLE_2 = {
    ("t", "saem"): [1.299, 0.915, 0.006, 0.207, -0.253, 1.139e-4, 7.285, 2.099e-4],
    ("gaussian", "em"): [1.640, 0.934, -0.017, 0.181, -0.257, 1.433e-4, 2.291e-4],
    ("gaussian", "ratio"): [-0.103, 2.610, -0.178, -2.570, 1.148, 1.310e-5, 3.677e-4],
}


def relative_error(estimates: dict[str, np.ndarray] | pd.DataFrame, group: str) -> np.ndarray:
    """The paper's NRSE."""
    truth = np.array([parameters(TRUTH)[name] for name in GROUPS[group]])
    errors = np.stack([estimates[name] for name in GROUPS[group]], -1) - truth
    return np.linalg.norm(errors, axis=-1) / np.linalg.norm(truth)


def figure_2(run: Experiment) -> None:
    trace = parameters(jaxar.fit(run.simulated(TRUTH, 500, 0.2), 3, method="saem-paper").trace)
    figure, axes = panels(2, 2)
    for ax, group, paper in zip(axes, GROUPS, TABLE_1["t"], strict=True):
        errors = relative_error(trace, group)
        band(ax, np.arange(errors.shape[1]), errors)
        ax.axhline(paper, color="black", linestyle=":", label="the paper's final error")
        ax.set(xlabel="iteration", ylabel=f"NRSE of {group}", yscale="log")
    axes[2].legend()
    run.save("figure_2", figure)


def table_1(fits: pd.DataFrame) -> Iterator[Row]:
    for estimator, own in fits.groupby("estimator", sort=False):
        for group, paper in zip(GROUPS, TABLE_1[estimator.partition(",")[0]], strict=False):
            yield {"estimator": estimator, "NRSE of": group, **placed(paper, relative_error(own, group))}


def real_data(run: Experiment, close: pd.Series) -> None:
    prices, rows = np.log(close["2018-01-01":"2018-06-30"].to_numpy()), []
    figure, (ax,) = panels(1, 1)
    for (family, method), paper in TABLE_2.items():
        model = jaxar.fit(run.thinned(prices[:115], 12, 4), 4, family=family, method=method).model
        errors = one_step_errors(model, prices)
        ours = parameters(model) | {"prediction_error": np.square(errors[:, -6:]).mean(1)}
        for (name, values), value in zip(ours.items(), paper, strict=True):
            row = {"estimator": "ratio" if method == "ratio" else family, "quantity": name}
            rows.append(row | {"ours, complete": values[0]} | placed(value, values[1:]))
        if family == "t":
            quantile_plot(ax, errors[0], "Hang Seng, January to June 2018")
    run.report("Table II", rows)
    run.save("figure_3", figure)


def main() -> None:
    run = Experiment.from_command_line("liu_arp", __doc__)
    result = run.sweep(quick={"table-1": {"estimators": {"name": "t, our default", "order": 3}}})
    figure_2(run)
    run.report("Table I", table_1(result.table))
    if (close := run.read("hang_seng.csv")) is not None:
        real_data(run, close)


if __name__ == "__main__":
    main()
