"""The bias and the coverage of a t AR(2) when its high values go missing, beside least squares on complete windows."""

import tomllib

import jax
import jax.numpy as jnp
from common import CONFIGS, Experiment

import jaxar

SHOWN = ["intercept", "phi[0]", "phi[1]", "coverage_intercept", "coverage_phi[0]", "coverage_phi[1]"]


def least_squares(key: jax.Array, y: jax.Array) -> dict[str, jax.Array]:
    windows = jnp.stack([y[2:], jnp.ones(len(y) - 2), y[1:-1], y[:-2]], 1)
    complete = ~jnp.isnan(windows).any(1)
    target, design = jnp.split(jnp.where(complete[:, None], windows, 0), [1], 1)
    inverse = jnp.linalg.inv(design.T @ design)
    slopes = inverse @ design.T @ target
    errors = jnp.sqrt(jnp.square(target - design @ slopes).sum() / (complete.sum() - 3) * jnp.diag(inverse))
    return {"intercept": slopes[0, 0], "phi": slopes[1:, 0], "se_intercept": errors[0], "se_phi": errors[1:]}


def main() -> None:
    experiment = Experiment.from_command_line("high_values", __doc__)
    config = tomllib.loads((CONFIGS / "high_values.toml").read_text("utf-8"))
    config["estimators"].append(least_squares)
    if experiment.quick:
        config |= {"replications": experiment.draws, "estimators": config["estimators"][1:]}
    limit = None if experiment.minutes is None else 60 * experiment.minutes
    result = jaxar.sweep(config, experiment.output / "sweep", time_limit=limit)
    experiment.report("Bias and coverage", result.pivot(SHOWN, digits=3).reset_index())
    experiment.save("study", result.plot(SHOWN))


if __name__ == "__main__":
    main()
