"""Which model to fit, and which of its parameters are known."""

import operator
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from jaxar._models.ar import AR, cast
from jaxar._models.family import Family, as_parameter, check_positive
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.mixture import LEAST_POINTS, StudentTMixture

FamilyName = Literal["t", "gaussian", "t-mixture"]

FAMILIES: dict[str, type[Family]] = {"t": StudentT, "gaussian": Gaussian, "t-mixture": StudentTMixture}
MAX_ORDER = 100
MAX_COMPONENTS = 10
_FIRST_NU = 4.0


def count(name: str, value: Any, least: int, most: int) -> int:
    """An option that must be a whole number in a range."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= value <= most:
        raise ValueError(f"{name} must lie between {least:,} and {most:,}, not {value:,}")
    return operator.index(value)


class Target(eqx.Module):
    """The checked options that define a model. Known values and the start are in the user's units."""

    order: int = eqx.field(static=True)
    family: str = eqx.field(static=True)
    components: int = eqx.field(static=True)
    random_walk: bool = eqx.field(static=True)
    presample: Any
    """How many first positions the likelihood conditions on."""
    lags: Any
    """How many of phi are not held at 0. Lower orders can share a higher one's compiled code this way."""
    known: dict[str, Any]
    init: AR | None

    @classmethod
    def of(
        cls,
        order: int = 1,
        family: str = "t",
        components: int | None = None,
        intercept: bool = True,
        random_walk: bool = False,
        fixed: Mapping[str, Any] | None = None,
        init: AR | None = None,
    ) -> "Target":
        order = count("order", order, 0, MAX_ORDER)
        if family not in FAMILIES:
            raise ValueError(f"family must be one of {', '.join(map(repr, FAMILIES))}, not {family!r}")
        mixture = family == "t-mixture"
        if not mixture and components not in (None, 1):
            raise ValueError("components is an option of family 't-mixture'")
        components = count("components", 2 if components is None else components, 1, MAX_COMPONENTS) if mixture else 1
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError("intercept must be True or False; give a known value as fixed={'intercept': value}")
        if random_walk and order == 0:
            raise ValueError("a random walk needs an order of at least 1")

        known = _known(fixed or {}, order, family)
        if random_walk and "phi" in known:
            raise ValueError("random_walk already constrains phi, so phi cannot be fixed too")
        if not intercept and "intercept" in known:
            raise ValueError("intercept=False already fixes the intercept at 0")
        if not intercept and not mixture:
            known["intercept"] = np.zeros(())
        target = cls(order, family, components, bool(random_walk), np.float64(order), np.float64(order), known, init)
        if init is not None and not (isinstance(init, AR) and target._describes(init)):
            raise ValueError(f"init must be a jaxar.AR of order {order} with the innovations of family {family!r}")
        return target

    def _describes(self, model: AR) -> bool:
        batch = model.phi.shape[:-1]
        shapes = [(*batch, *leaf.shape) for leaf in jax.tree.leaves(self.blank())]
        return type(model.innovations) is FAMILIES[self.family] and shapes == [
            leaf.shape for leaf in jax.tree.leaves(model)
        ]

    def blank(self) -> AR:
        """A model of the right shape, with unit scale."""
        ones = np.ones(self.components)
        innovations = {
            "t": StudentT(1.0, _FIRST_NU),
            "gaussian": Gaussian(1.0),
            "t-mixture": StudentTMixture(ones / len(ones), 0 * ones, ones, _FIRST_NU * ones),
        }
        return AR(0.0, np.zeros(self.order), innovations[self.family])

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of `flatten`."""
        family = self.blank().innovations.coordinate_names()
        if self.family == "t-mixture":
            family = [f"{name}[{index % self.components}]" for index, name in enumerate(family)]
        return "intercept", *(f"phi[{lag}]" for lag in range(self.order)), *family

    @property
    def size(self) -> int:
        return len(self.names)

    def free(self) -> Bool[np.ndarray, " coordinates"]:
        """Which coordinates are estimated: the intercept, those of phi, then the family's."""
        names = self.blank().innovations.coordinate_names()
        free = np.array([name not in self.known for name in ("intercept", *["phi"] * self.order, *names)])
        free[0] &= "loc" not in names
        free[1] &= not self.random_walk
        return free

    def movable(self) -> Bool[Array, " coordinates"]:
        """The free coordinates, less those of the lags held at 0."""
        index = jnp.arange(len(self.free()))
        return self.free() & ((index <= self.lags) | (index > self.order))

    def identified(self) -> Bool[np.ndarray, " coordinates"]:
        """The free coordinates without redundant ones. Their number is the number of parameters."""
        return self.free() & ~np.pad(self.blank().innovations.redundant(), (self.order + 1, 0))

    def least_observations(self) -> int:
        """How many observed values must follow the presample."""
        points = LEAST_POINTS * self.components + self.order if self.components > 1 else 0
        return max(int(self.identified().sum()) + 1, points, 2)

    def least_windows(self) -> int:
        """How many complete windows are enough to start from."""
        return 5 * int(self.identified().sum()) + 5

    @property
    def centred(self) -> bool:
        """Whether a shift of the data leaves the constraints as they are."""
        return "intercept" not in self.known or self.random_walk

    def impose(self, model: AR, scale: Array | float = 1.0) -> AR:
        """The model with the known values put in, for data divided by `scale`."""
        dtype: DTypeLike = model.phi.dtype
        for name, value in cast(self.known, dtype).items():
            value = {"intercept": value / scale, "sigma2": value / scale / scale}.get(name, value)
            where = operator.attrgetter(name if name in ("intercept", "phi") else f"innovations.{name}")
            model = eqx.tree_at(where, model, jnp.broadcast_to(value, where(model).shape))
        phi = jnp.where(jnp.arange(self.order) < self.lags, model.phi, 0)
        return AR(model.intercept, phi.at[0].set(1 - phi[1:].sum()) if self.random_walk else phi, model.innovations)


def _known(fixed: Mapping[str, Any], order: int, family: str) -> dict[str, Any]:
    allowed = {
        "t": ("intercept", "phi", "sigma2", "nu"),
        "gaussian": ("intercept", "phi", "sigma2"),
        "t-mixture": ("phi", "sigma2", "nu"),
    }[family]
    if not isinstance(fixed, Mapping):
        raise TypeError("fixed must map names to values, as in fixed={'nu': 4.0}")
    known = {}
    for name, value in fixed.items():
        if name not in allowed:
            raise ValueError(f"family {family!r} can fix {', '.join(allowed)}, and not {name!r}")
        value = as_parameter(value)
        if name == "phi" and value.size != order:
            raise ValueError(f"a fixed phi needs {order} values, one per lag, not {value.size}")
        if name != "phi" and value.ndim:
            raise ValueError(f"a fixed {name} must be one number")
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            raise ValueError(f"a fixed {name} must be finite, not {value}")
        if name in ("sigma2", "nu"):
            check_positive(**{name: value})
        known[name] = value.reshape(order) if name == "phi" else value
    return known
