"""Whether intervals cover and choices are right: python benchmarks/calibration.py [STUDY]...

The studies are parameters, fills, drift, covariates, intervals, mixtures, orders, cauchy, peaks, gaussian and sparse.
"""

import sys
import warnings

import jax
import numpy as np
import peers
from workloads import WORKLOADS, Workload

import jaxar
from jaxar._models.ar import flatten


def report(study: str, hits: np.ndarray) -> None:
    """The share of hits, with its standard error across series."""
    peers.row(study, len(hits), f"{np.mean(hits):.1%} ± {np.std(hits) / np.sqrt(len(hits)):.1%}")


def parameters() -> None:
    lower, upper = (flatten(limit) for limit in jaxar.fit(WORKLOADS["A"].series(20_000)).confidence_intervals())
    truth = {"the intercept": 1, "phi": 0.5, "sigma2": 0.01, "nu": 2.5}
    for column, (name, value) in enumerate(truth.items()):
        report(f"95% interval covers {name}, workload A", (lower[:, column] < value) & (value < upper[:, column]))


def fills() -> None:
    full, y = WORKLOADS["A"].complete(1000), WORKLOADS["A"].series(1000)
    fit, gaps = jaxar.fit(y), np.isnan(y)
    for uncertain in (False, True):
        lower, upper = fit.interval(0.95, parameter_uncertainty=uncertain)
        claim = "95% imputation interval covers, workload A" + ", with parameter uncertainty" * uncertain
        report(claim, ((lower < full) & (full < upper) & gaps).sum(1) / gaps.sum(1))


def drift() -> None:
    y = Workload((0.6, 0.25), 1.7, 300, 0).complete(60)
    y[:, 4:-3:5] = np.nan
    seeds, peak = jaxar.fit(np.repeat(y, 10, 0), 2), jaxar.fit(y, 2, tolerance=0.01)
    shortfalls = np.median(flatten(seeds.model).reshape(len(y), 10, -1), 1) - flatten(peak.model)
    worst = np.abs(shortfalls / flatten(peak.standard_errors())).max(1)
    claim = (
        "largest distance of ten seeds' median from a long fit, in standard errors; AR(2), nu 1.7, every fifth missing"
    )
    peers.row(claim, len(y), f"{worst.max():.3f}")


def covariates() -> None:
    x = np.random.default_rng(1).normal(size=(1000, 300, 1)).cumsum(1) / 10
    y = WORKLOADS["A"].series(1000) + 0.5 * x[..., 0] + 0.2 * np.sin(np.arange(300) * np.pi / 6)
    lower, upper = jaxar.fit(y, exog=x, seasons={12: 1}).confidence_intervals()
    for column, (name, value) in enumerate({"a random walk": 0.5, "a sine": 0.2, "a cosine": 0}.items()):
        report(
            f"95% interval covers beta of {name}, A", (lower.beta[:, column] < value) & (value < upper.beta[:, column])
        )


def intervals() -> None:
    for phi in ((0.5,), (0.9, 0.12, -0.16)):
        workload = Workload(phi, 3.0, 505, 0.2)
        full, y = workload.complete(400), workload.series(400)[:, :500]
        fit, gaps = jaxar.fit(y, len(phi)), np.isnan(y)
        lower, upper = fit.interval(0.9, edges=True)
        inside = (lower < full[:, :500]) & (full[:, :500] < upper)
        report(f"90% imputation interval covers, t AR({len(phi)})", (inside & gaps).sum(1) / gaps.sum(1))
        lower, upper = fit.forecast(5).interval(0.9)
        report(
            f"90% forecast interval covers, t AR({len(phi)}), 1 to 5 steps",
            ((lower < full[:, 500:]) & (full[:, 500:] < upper)).mean(1),
        )


def mixtures() -> None:
    truth = jaxar.AR(0.0, [0.5], jaxar.StudentTMixture([0.4, 0.6], [-3.0, 3.0], [1.0, 0.5], [4.0, 6.0]))
    keys = jax.random.split(jax.random.key(0), (100, 2))
    y = np.asarray(
        jax.vmap(lambda pair: jaxar.delete_at_random(pair[1], jaxar.simulate(pair[0], truth, 1000), 0.2))(keys)
    )
    model, family = jaxar.fit(y, family="t-mixture").model, truth.innovations
    misses = [
        np.abs(model.phi - truth.phi) / 0.05,
        np.abs(model.innovations.weights - family.weights) / 0.07,
        np.abs(model.innovations.loc - family.loc) / 0.3,
        np.abs(np.log2(model.innovations.sigma2 / family.sigma2)),
    ]
    report(
        "a mixture is recovered: phi within 0.05, weights 0.07, locations 0.3, sigma2 a factor of 2",
        np.hstack(misses).max(1) < 1,
    )
    for components, series in ((2, y), (1, Workload((0.5,), 4.0, 1000, 0.2).series(100))):
        choice = jaxar.select(series, 1, min_order=1, family="t-mixture")
        report(f"selection finds {components} component{'s' * (components > 1)}", choice.components == components)


def orders() -> None:
    y = Workload((0.5, -0.4, 0.35), 3.0, 500, 0.2).series(100)
    report("selection finds order 3 among 0 to 6, t AR(3)", jaxar.select(y, 6).order == 3)


def cauchy() -> None:
    for dtype in ("float64", "float32"):
        fit = jaxar.fit(WORKLOADS["C"].series(1000), 3, dtype=dtype)
        report(f"workload C has finite estimates in {dtype}", np.isfinite(flatten(fit.model)).all(1))
        report(f"workload C converges in {dtype}", fit.converged)


def peaks() -> None:
    """How often a fit misses the truth's peak. Fits that predict alike are on one peak; else the likelihoods decide."""
    workload = WORKLOADS["C"]
    y, truth = workload.series(2000), jaxar.AR(1.0, workload.phi, jaxar.StudentT(0.01, 1.0))
    found, known = (jaxar.fit(y, 3, init=start) for start in (None, truth))
    lags = np.lib.stride_tricks.sliding_window_view(workload.complete(2000), 3, axis=1)[..., ::-1]
    apart = np.einsum("stp,sp->st", lags, found.model.phi - known.model.phi)
    apart = np.square(apart + (found.model.intercept - known.model.intercept)[:, None]).sum(1) / 0.01
    shortfall = np.zeros(len(y))
    # A Cauchy innovation has information 1/2 about its centre, so that under 0.4 the loss is under 0.1.
    for series in map(int, np.flatnonzero(apart > 0.4)):
        models = (fit[series].model for fit in (found, known))
        with jax.enable_x64(True):
            heights = [
                jaxar.log_likelihood(model, y[series], tolerance=0.1, layout=jaxar.layout_of(y, 3)) for model in models
            ]
            shortfall[series] = heights[1] - heights[0]
    report("workload C has a fit apart from that started at the truth", apart > 0.4)
    report("and ends over 0.5 below it in log-likelihood", shortfall > 0.5)


def gaussian() -> None:
    rng, margins = np.random.default_rng(0), []
    for order in range(1, 7):
        models = jaxar.AR.from_reflection_coefficients(0.0, rng.uniform(-0.9, 0.9, (34, order)), jaxar.Gaussian(1.0))
        y = [
            Workload(tuple(phi), None, 400, rng.uniform(0, 0.9)).series(1, rng.integers(2**32))[0] for phi in models.phi
        ]
        ours = jaxar.fit(y, order, family="gaussian").log_likelihood()
        margins += list(ours - [peers.statsmodels_fit(series, order).llf for series in y])
    report("the exact Gaussian maximum is at least statsmodels' less 0.001", np.array(margins) > -1e-3)
    report("it is above statsmodels' by more than 0.1", np.array(margins) > 0.1)


def sparse() -> None:
    rng, workload = np.random.default_rng(0), Workload((0.9,), None, 100_000, 0)
    times = np.sort([rng.choice(workload.length, 1000, replace=False) for _ in range(200)])
    y = np.array([workload.complete(1, seed)[0, kept] for seed, kept in enumerate(times)]) - 10
    fit = jaxar.fit(y, times=times, family="gaussian", intercept=False)
    errors = jaxar.model_error(fit.model, jaxar.AR(0.0, [0.9], jaxar.Gaussian(0.01)), 1000)
    claim = "mean ME at phi 0.9, with 1,000 values that are 1% of the span"
    peers.row(claim, len(errors), f"{errors.mean():.2f} ± {errors.std() / np.sqrt(len(errors)):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxar.FitWarning)
    studies = {
        study.__name__: study
        for study in (
            parameters,
            fills,
            drift,
            covariates,
            intervals,
            mixtures,
            orders,
            cauchy,
            peaks,
            gaussian,
            sparse,
        )
    }
    peers.header("claim", "series", "result")
    for name in sys.argv[1:] or studies:
        studies[name]()
