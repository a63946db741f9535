"""The true zeros of an amount, which a model of continuous values only comes near."""

import numpy as np
from jaxtyping import Float

from jaxar._auto.classes import Mask
from jaxar._auto.setting import Setting

_LEAST_CYCLES = 5


def always_zero(setting: Setting) -> Mask:
    """The times at a phase of a season at which every value was 0, such as night for sunshine, beyond chance."""
    found, learned = np.zeros(len(setting.values), bool), setting.learned
    known = ~np.isnan(setting.seen)
    for season in setting.seasons:
        own = setting.phases_of(season)
        phases = (own if learned is None else np.r_[learned.phases_of(season), own])[known]
        counts, others = (
            np.bincount(phases, weights, round(season.rows)) for weights in (None, setting.seen[known] != 0)
        )
        # How often a value is 0 at the phases that have others too.
        share = 1 - others.sum() / max(counts[others > 0].sum(), 1)
        found |= ((others == 0) & (counts >= _LEAST_CYCLES) & (len(counts) * share**counts < 0.01))[own]
    return found


def dry_below(guesses: Float[np.ndarray, " hidden"], truth: Float[np.ndarray, " hidden"]) -> float:
    """The guess up to which most hidden values were 0, so that 0 is their median."""
    order = np.argsort(guesses)
    leads = np.cumsum(np.where(truth[order] == 0, 1, -1) * (guesses[order] > 0))
    return float(guesses[order][leads.argmax()]) if leads.max(initial=0) > 0 else 0.0
