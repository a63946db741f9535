"""Autoregressive models for time series with gaps and heavy tails."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxar._runtime import fork as _fork  # noqa: F401
from jaxar._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxar import em, exact, gibbs, posterior, ratio, saem, var
    from jaxar import sklearn as sklearn
    from jaxar._api.auto import Auto, auto, fill
    from jaxar._api.fit import fit
    from jaxar._api.forecast import Forecast
    from jaxar._api.loading import load
    from jaxar._api.result import Band, Fit, VarFit
    from jaxar._api.select import Choice, select
    from jaxar._api.var import VarChoice, fit_var, select_var
    from jaxar._data.censored import Censored
    from jaxar._engines.choice import layout_of
    from jaxar._estimators.likelihood import log_density, log_likelihood
    from jaxar._estimators.solver import Result
    from jaxar._models.ar import AR, model_error
    from jaxar._models.innovations import Gaussian, StudentT
    from jaxar._models.layers import Volatility
    from jaxar._models.mixture import StudentTMixture
    from jaxar._models.simulation import delete_at_random, delete_blocks, plant_outliers, simulate
    from jaxar._models.status import FitWarning, Status
    from jaxar._models.var import VAR, Multivariate
    from jaxar._results.correlation import acf, pacf
    from jaxar._results.outliers import Outliers
    from jaxar._sweep.run import Sweep, sweep

__all__ = [
    "AR",
    "VAR",
    "Auto",
    "Band",
    "Censored",
    "Choice",
    "Fit",
    "FitWarning",
    "Forecast",
    "Gaussian",
    "Multivariate",
    "Outliers",
    "Result",
    "Status",
    "StudentT",
    "StudentTMixture",
    "Sweep",
    "VarChoice",
    "VarFit",
    "Volatility",
    "acf",
    "auto",
    "delete_at_random",
    "delete_blocks",
    "em",
    "exact",
    "fill",
    "fit",
    "fit_var",
    "gibbs",
    "layout_of",
    "load",
    "log_density",
    "log_likelihood",
    "model_error",
    "pacf",
    "plant_outliers",
    "posterior",
    "ratio",
    "saem",
    "select",
    "select_var",
    "simulate",
    "sweep",
    "var",
]

# Names load on first use, so that `jaxar --help` does not wait for JAX, nor a pure function for pandas.
_HOMES = {
    "_data.censored": ("Censored",),
    "_estimators.solver": ("Result",),
    "_results.correlation": ("acf", "pacf"),
    "_api.var": ("VarChoice", "fit_var", "select_var"),
    "_models.var": ("VAR", "Multivariate"),
    "_api.fit": ("fit",),
    "_api.forecast": ("Forecast",),
    "_results.outliers": ("Outliers",),
    "_api.result": ("Band", "Fit", "VarFit"),
    "_api.loading": ("load",),
    "_api.auto": ("Auto", "auto", "fill"),
    "_api.select": ("Choice", "select"),
    "_sweep.run": ("Sweep", "sweep"),
    "_engines.choice": ("layout_of",),
    "_estimators.likelihood": ("log_density", "log_likelihood"),
    "_models.ar": ("AR", "model_error"),
    "_models.innovations": ("Gaussian", "StudentT"),
    "_models.layers": ("Volatility",),
    "_models.mixture": ("StudentTMixture",),
    "_models.simulation": ("delete_at_random", "delete_blocks", "plant_outliers", "simulate"),
    "_models.status": ("FitWarning", "Status"),
}


def __getattr__(name: str) -> Any:
    if name == "sklearn":
        # It is not in `__all__`, since it needs an extra.
        return importlib.import_module("jaxar.sklearn")
    if name not in __all__:
        raise AttributeError(f"module 'jaxar' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"jaxar.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
