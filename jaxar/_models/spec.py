"""Which model to fit, and which of its parameters are known."""

import functools
import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from jaxar._models import registry
from jaxar._models.ar import AR, cast, checked_lags, is_layered, is_plain, is_sampled, is_subset, layers_of
from jaxar._models.checks import count
from jaxar._models.family import Family, as_parameter, check_positive
from jaxar._models.layers import Volatility

MAX_ORDER = 100
MAX_COMPONENTS = 10
MAX_LAYERED_LAG = 100


def family_named(name: Any) -> type[Family]:
    families = registry.named(Family)
    if not isinstance(name, str) or name not in families:
        raise ValueError(f"family must be one of {', '.join(map(repr, families))}, not {name!r}")
    return families[name]


@functools.cache
def _blank(family: str, components: int, lags: tuple[int, ...], terms: int, volatility: bool, noise: Any) -> AR:
    law, beta = family_named(family).blank(components), np.zeros(terms) if terms else None
    layers: Any = {"volatility": Volatility(0.0, 1.0) if volatility else None}
    layers["noise"] = noise and family_named(noise).blank(1)
    return AR(0.0, np.zeros(len(lags)), law, beta=beta, lags=lags, **layers)


class Spec(eqx.Module):
    """The checked options that define a model. Known values and the start are in the user's units."""

    lags: tuple[int, ...] = eqx.field(static=True)
    family: str = eqx.field(static=True)
    components: int = eqx.field(static=True)
    random_walk: bool = eqx.field(static=True)
    presample: Any
    """How many first positions the likelihood conditions on."""
    free_lags: Any
    """How many of phi are not held at 0. Lower orders can share a higher one's compiled code this way."""
    known: dict[str, Any]
    init: AR | None
    terms: int = eqx.field(static=True, default=0)
    """How many columns the covariates, trend and seasons have."""
    free_terms: Any = None
    """1 for each of beta that is not held at 0. Series with fewer harmonics share a batch this way."""
    censored: bool = eqx.field(static=True, default=False)
    """Whether some values are known only within bounds."""
    volatility: bool = eqx.field(static=True, default=False)
    noise: str | None = eqx.field(static=True, default=None)
    """The family of the measurement noise, if there is any."""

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
        lags: Iterable[int] | None = None,
        volatility: bool = False,
        noise: str | None = None,
    ) -> "Spec":
        lags = _lags(order, lags, isinstance(fixed, Mapping) and "phi" in fixed)
        order = len(lags)
        law = family_named(family)
        mixture = law.has_components
        if not mixture and components not in (None, 1):
            raise ValueError("components is an option of family 't-mixture'")
        components = count("components", 2 if components is None else components, 1, MAX_COMPONENTS) if mixture else 1
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError("intercept must be True or False; give a known value as fixed={'intercept': value}")
        if random_walk and order == 0:
            raise ValueError("a random walk needs an order of at least 1")

        _check_layers(lags, volatility, noise)
        layers = layers_of(_blank(family, components, lags, 0, bool(volatility), noise)).coordinate_names()
        known = _known(fixed or {}, order, law, [name for name in layers if "." in name])
        if random_walk and "phi" in known:
            raise ValueError("random_walk already constrains phi, so phi cannot be fixed too")
        if not intercept and "intercept" in known:
            raise ValueError("intercept=False already fixes the intercept at 0")
        if not intercept and not mixture:
            known["intercept"] = np.zeros(())
        counts = np.float64(max(lags, default=0)), np.float64(order)
        spec = cls(lags, family, components, bool(random_walk), *counts, known, init)
        spec = replace(spec, volatility=bool(volatility), noise=noise)
        if init is not None and not (isinstance(init, AR) and spec._describes(init)):
            model = f"lags {list(lags)}" if is_subset(lags) else f"order {order}"
            also = ", a volatility" * spec.volatility + f", noise of family {noise!r}" * bool(noise)
            also = also or ", and no volatility or noise" * is_layered(init)
            raise ValueError(f"init must be a jaxar.AR of {model} with the innovations of family {family!r}{also}")
        return spec

    def _describes(self, model: AR) -> bool:
        batch, leaves = model.phi.shape[:-1], jax.tree.leaves((model.intercept, model.phi, layers_of(model)))
        shapes = [(*batch, *leaf.shape) for leaf in jax.tree.leaves(self.blank())]
        alike = [*map(type, layers_of(model))] == [*map(type, layers_of(self.blank()))] and model.lags == self.lags
        return alike and shapes == [leaf.shape for leaf in leaves]

    def with_terms(self, terms: int) -> "Spec":
        if self.init is not None:
            given = () if self.init.beta is None else self.init.beta.shape
            if given != ((*self.init.phi.shape[:-1], terms) if terms else ()):
                raise ValueError(
                    f"init needs a value of beta for each of the {terms} columns of exog, trend and seasons"
                )
        return replace(self, terms=terms, free_terms=np.ones(terms) if terms else None)

    @property
    def order(self) -> int:
        return len(self.lags)

    @property
    def plain(self) -> bool:
        return is_plain(self.blank()) and not self.censored

    @property
    def sampled(self) -> bool:
        """Whether the hidden values' law is other than Gaussian, so that it takes draws."""
        return is_sampled(self.blank()) or self.censored

    @property
    def layered(self) -> bool:
        return is_layered(self.blank())

    def blank(self) -> AR:
        """A model with this spec's lags, terms and family, whose coefficients are 0 and whose scale is 1."""
        return _blank(self.family, self.components, self.lags, self.terms, self.volatility, self.noise)

    @property
    def law(self) -> type[Family]:
        return type(self.blank().innovations)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of `flatten`."""
        family = layers_of(self.blank()).coordinate_names()
        if self.law.has_components:
            family = [f"{name}[{index % self.components}]" for index, name in enumerate(family)]
        phi, beta = (
            [f"{name}[{index}]" for index in range(size)] for name, size in (("phi", self.order), ("beta", self.terms))
        )
        return "intercept", *phi, *beta, *family

    @property
    def size(self) -> int:
        return len(self.names)

    def free(self) -> Bool[np.ndarray, " coordinates"]:
        """Which coordinates are estimated: the intercept, those of phi and beta, then the family's."""
        names = layers_of(self.blank()).coordinate_names()
        free = np.array(
            [name not in self.known for name in ("intercept", *["phi"] * self.order, *["beta"] * self.terms, *names)]
        )
        free[0] &= not self.law.has_components
        free[1] &= not self.random_walk
        return free

    def movable(self) -> Bool[Array, " coordinates"]:
        """The free coordinates, less those of the lags and terms held at 0."""
        index = jnp.arange(len(self.free()))
        movable = self.free() & ((index <= self.free_lags) | (index > self.order))
        return (
            movable.at[self.order + 1 : self.order + 1 + self.terms].set(self.free_terms > 0) if self.terms else movable
        )

    def identified(self) -> Bool[np.ndarray, " coordinates"]:
        """The free coordinates without redundant ones."""
        return self.free() & ~np.pad(layers_of(self.blank()).redundant(), (self.order + 1 + self.terms, 0))

    def parameters(self) -> Any:
        """How many parameters are estimated, for each series of a batch."""
        return self.identified().sum() - ((self.free_terms == 0).sum(-1) if self.terms else 0)

    def least_observations(self) -> int:
        """How many observed values must follow the presample."""
        points = self.blank().innovations.least_observations(self.order)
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
            squared = name in ("sigma2", "noise.sigma2")
            value = value / scale / scale if squared else value / scale if name == "intercept" else value
            where = operator.attrgetter(name if name in ("intercept", "phi") or "." in name else f"innovations.{name}")
            model = eqx.tree_at(where, model, jnp.broadcast_to(value, where(model).shape))
        phi = jnp.where(jnp.arange(self.order) < self.free_lags, model.phi, 0)
        return replace(model, phi=phi.at[0].set(1 - phi[1:].sum()) if self.random_walk else phi)


def _lags(order: Any, lags: Iterable[int] | None, phi_is_given: bool) -> tuple[int, ...]:
    order = count("order", order, 0, MAX_ORDER)
    if lags is None:
        return tuple(range(1, order + 1))
    lags = checked_lags(lags)
    if order not in (1, count("the number of lags", len(lags), 0, MAX_ORDER)):
        raise ValueError(f"give an order or lags, not both: order is {order}, and there are {len(lags)} lags")
    if phi_is_given and list(lags) != sorted(lags):
        raise ValueError(f"with a fixed phi the lags must increase, and are {list(lags)}")
    return tuple(sorted(lags))


def _check_layers(lags: tuple[int, ...], volatility: Any, noise: Any) -> None:
    if not isinstance(volatility, bool | np.bool_):
        raise TypeError(f"volatility must be True or False, not {volatility!r}")
    if not (noise is None or (isinstance(noise, str) and noise in ("gaussian", "t"))):
        raise ValueError(f"noise must be 'gaussian', 't' or None, not {noise!r}")
    if noise and not lags:
        raise ValueError("noise needs an order of at least 1, since at order 0 it cannot be told from the innovations")
    if volatility or noise:
        check_reach(lags)


def check_reach(lags: tuple[int, ...]) -> None:
    """Refuse lags that are too long for a volatility or noise, under which the work grows with the longest squared."""
    if max(lags, default=0) > MAX_LAYERED_LAG:
        raise ValueError(
            f"volatility and noise take lags of at most {MAX_LAYERED_LAG}, not {max(lags)}; give long cycles as seasons"
        )


def _known(fixed: Mapping[str, Any], order: int, law: type[Family], of_layers: list[str]) -> dict[str, Any]:
    if not isinstance(fixed, Mapping):
        raise TypeError("fixed must map names to values, as in fixed={'nu': 4.0}")
    known = {}
    for name, value in fixed.items():
        if name not in (fixable := (*law.fixable, *of_layers)):
            raise ValueError(f"family {law.name!r} can fix {', '.join(fixable)}, and not {name!r}")
        value = as_parameter(value)
        if name == "phi" and value.size != order:
            raise ValueError(f"a fixed phi needs {order} values, one per lag, not {value.size}")
        if name != "phi" and value.ndim:
            raise ValueError(f"a fixed {name} must be one number")
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            raise ValueError(f"a fixed {name} must be finite, not {value}")
        if name.endswith(("sigma2", "nu")):
            check_positive(**{name: value})
        if name == "volatility.persistence":
            Volatility(value, 1.0)
        known[name] = value.reshape(order) if name == "phi" else value
    return known
