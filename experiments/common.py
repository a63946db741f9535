"""What the experiments share: their options, their sweep, and how they report."""

import argparse
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import jaxar

CONFIGS = Path(__file__).resolve().parents[1] / "configs"

Row = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    name: str
    output: Path
    data: Path | None
    quick: bool
    minutes: float | None

    @classmethod
    def from_command_line(cls, name: str, description: str | None) -> "Experiment":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--output", type=Path, help=f"where results go (default: results/{name})")
        parser.add_argument("--data", type=Path, help="the folder of real series, if they are to be fitted")
        parser.add_argument("--quick", action="store_true", help="a few fits, to check that everything runs")
        parser.add_argument("--minutes", type=float, help="stop the sweep after this long; it can resume")
        given = parser.parse_args()
        output = given.output or Path("results", name + "-quick" * given.quick)
        output.mkdir(parents=True, exist_ok=True)
        (output / "report.md").write_text("")
        return cls(name, output, given.data, given.quick, given.minutes)

    @property
    def draws(self) -> int:
        """How many times to repeat what a paper shows once."""
        return 4 if self.quick else 80

    def sweep(self, quick: Mapping[str, Row]) -> jaxar.Sweep:
        """Run the paper's config. The quick mode keeps the grids that `quick` names, with its changes."""
        config = tomllib.loads((CONFIGS / f"{self.name}.toml").read_text("utf-8"))
        if self.quick:
            config["replications"] = self.draws
            config["grids"] = [grid | quick[grid["name"]] for grid in config["grids"] if grid["name"] in quick]
        limit = None if self.minutes is None else 60 * self.minutes
        result = jaxar.sweep(config, self.output / "sweep", time_limit=limit)
        counts = result.table.groupby(["grid", "estimator", "status"], sort=False).size().unstack(fill_value=0)
        self.report("How the fits ended", counts.reset_index())
        return result

    def read(self, file: str, column: str = "Close") -> pd.Series | None:
        if self.data is None:
            print(f"Skipping {file}: give its folder with --data.\n")
            return None
        return pd.read_csv(self.data / file, index_col=0)[column].dropna()

    def report(self, title: str, rows: Iterable[Row] | pd.DataFrame) -> None:
        """Print a Markdown table, and add it to report.md."""
        table = pd.DataFrame(rows)
        lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
        text = "".join(f"| {' | '.join(map(shown, line))} |\n" for line in lines)
        print(f"## {title}\n\n{text}")
        with open(self.output / "report.md", "a", encoding="utf-8") as file:
            print(f"## {title}\n\n{text}", file=file)

    def save(self, name: str, figure: Figure) -> None:
        figure.savefig(self.output / f"{self.name}_{name}.png", dpi=90)

    def simulated(self, model: jaxar.AR, length: int, fraction: float) -> np.ndarray:
        def one(keys: jax.Array) -> jax.Array:
            y = jaxar.simulate(keys[0], model, length)
            return jaxar.delete_at_random(keys[1], y, fraction, keep_first=model.order)

        with jax.enable_x64(True):
            return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), (self.draws, 2))))

    def thinned(self, y: np.ndarray, count: int, keep_first: int) -> np.ndarray:
        """The series itself, then copies that each lack `count` values."""
        copies, random = np.tile(y, (self.draws + 1, 1)), np.random.default_rng(0)
        for copy in copies[1:]:
            copy[random.choice(np.arange(keep_first, len(y)), count, replace=False)] = np.nan
        return copies


def shown(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value + 0:.4g}"


def with_error(mean: float, error: float) -> str:
    digits = max(0, 1 - int(np.floor(np.log10(error)))) if error > 0 else 2
    return f"{mean:.{digits}f} ± {error:.{digits}f}"


def mean_of(values: Any) -> str:
    return with_error(np.mean(values), stats.sem(values))


def placed(paper: float, draws: Any) -> Row:
    """A paper's single draw, within the distribution of ours."""
    draws = np.asarray(draws)[np.isfinite(draws)]
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
    return {
        "paper": paper,
        "our median": middle,
        "central 95%": f"{low:.3g} to {high:.3g}",
        "ours below the paper's": "" if np.isnan(paper) else f"{np.mean(draws < paper):.0%}",
    }


def panels(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(4.2 * columns, 3.1 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def band(ax: Any, x: Any, draws: np.ndarray) -> None:
    low, middle, high = np.nanquantile(draws, [0.05, 0.5, 0.95], axis=0)
    ax.fill_between(x, low, high, alpha=0.25, label="central 90%")
    ax.plot(x, middle, label="median")


def parameters(model: jaxar.AR) -> dict[str, np.ndarray]:
    phi = {f"phi[{lag}]": model.phi[..., lag] for lag in range(model.order)}
    return {"intercept": model.intercept, **phi, **vars(model.innovations)}


def one_step_errors(model: jaxar.AR, y: np.ndarray) -> np.ndarray:
    """For each model of a batch, its errors in predicting y[p:]."""
    windows = np.lib.stride_tricks.sliding_window_view(y, model.order + 1)[:, ::-1]
    return windows[:, 0] - model.intercept[:, None] - model.phi @ windows[:, 1:].T


def quantile_plot(ax: Any, innovations: np.ndarray, title: str) -> None:
    stats.probplot(innovations, plot=ax)
    ax.get_lines()[0].set(markersize=3, color="C0")
    ax.set(title=title, xlabel="normal quantile", ylabel="innovation")
