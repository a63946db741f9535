"""The fill of one series that its hidden values chose, for each class of gap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxar._auto import doubts, zeros
from jaxar._auto.blend import Blend
from jaxar._auto.classes import GapClass, Marks, Reach
from jaxar._auto.errors import LEAST_HIDDEN
from jaxar._auto.habits import midmean
from jaxar._auto.margins import Cells, Margins, PerCell, margins_of
from jaxar._auto.periods import Series
from jaxar._auto.rivals import NormalScores, far_shares, judged, prior_shares
from jaxar._auto.setting import Setting
from jaxar._auto.tails import Fence


class Verdict(NamedTuple):
    """What the hidden values said of one class of gap."""

    shares: dict[str, float]
    hidden: int
    error: float
    """The mean absolute error on them."""
    longest: int
    """The longest run of them that was tried."""


class Mix(NamedTuple):
    fill: Float[np.ndarray, " gaps"]
    verdicts: dict[GapClass, Verdict]
    neighbours: tuple[int, ...]
    margins: Margins | None


class Guesses(NamedTuple):
    """What the rivals make of the marked cells of a series, or of a copy of it."""

    times: np.ndarray
    classes: np.ndarray
    reach: Float[np.ndarray, "2 cells"]
    margin: PerCell
    fills: dict[str, PerCell]

    @classmethod
    def of(cls, values: Series, marks: Marks, margin: Series, fills: dict[str, Series]) -> "Guesses":
        times = np.flatnonzero(marks >= 0)
        reach = np.array(Reach.of(np.isnan(values)))[:, times]
        return cls(times, marks[times], reach, margin[times], {name: fill[times] for name, fill in fills.items()})


def mix_of(
    setting: Setting, blend: Blend, copies: Sequence[Guesses], short: bool, amount: bool, with_margins: bool
) -> Mix:
    """The first of `copies` is the series itself. Unless `short`, the models alone fill the short gaps."""
    times, classes, reach, margin = (np.concatenate(parts, -1) for parts in list(zip(*copies, strict=True))[:4])
    fills = np.hstack([np.stack(list(copy.fills.values())) for copy in copies])
    numbers = np.arange(len(copies)).repeat([len(copy.times) for copy in copies])
    # An edge is tried as both ends of a longer gap, which count as two.
    halves = (classes == GapClass.EDGE) & (reach[0] > reach[1])
    gaps = 2 * (numbers * (len(setting.values) + 1) + np.maximum(times - reach[0], -1).astype(int)) + halves
    truth, real, dark = setting.values[times], numbers == 0, (zeros.always_zero(setting) & amount)[times]
    fill, discord, verdicts, names = fills[0].copy(), np.zeros(len(times)), {}, copies[0].fills
    for gap_class in map(GapClass, np.unique(classes[real])):
        cells, shares = classes == gap_class, np.eye(len(names))[0]
        tried = cells & ~real
        if (short or gap_class != GapClass.SHORT) and len(names) > 1:
            if tried.sum() >= 2 * LEAST_HIDDEN:
                shares = judged(fills[:, tried] - truth[tried], prior_shares(names), gaps[tried])
            # The middle half resists a rival that goes astray.
            moves = fills[:, cells] - fill[cells]
            fill[cells] += (shares @ moves + midmean(moves.T, np.broadcast_to(shares, moves.T.shape))) / 2
            beyond = 1 - Reach(*reach[:, tried]).depth.max(initial=1) / Reach(*reach[:, cells]).depth
            fill[cells] += beyond.clip(0) * (far_shares(names, shares) @ fills[:, cells] - shares @ fills[:, cells])
            discord[cells] = (shares + prior_shares(names)) / 2 @ np.abs(fills[:, cells] - fill[cells])
        if amount:
            fill[cells & (dark | (fill <= zeros.dry_below(fill[tried & ~dark], truth[tried & ~dark])))] = 0
        if tried.sum() >= LEAST_HIDDEN:
            longest = np.unique(gaps[tried], return_counts=True)[1].max()
            named = {name: float(share) for name, share in zip(names, shares, strict=True) if share}
            verdicts[gap_class] = Verdict(
                named, int(tried.sum()), float(np.abs(fill - truth)[tried].mean()), int(longest)
            )
    fill = fill.clip(*setting.bounds)
    if not with_margins:
        return Mix(fill[real], verdicts, (), None)
    filled = setting.values.copy()
    filled[times[real]], (low, high) = fill[real], setting.bounds
    levels, pinned = NormalScores.of(setting.values).apply(fill), (fill == low).astype(int) - (fill == high)
    cells = Cells(fill, truth, classes, gaps, Reach(*reach).depth, margin, levels, discord, pinned)
    margins = margins_of(cells.where(~real & ~dark), cells.where(real), Fence.of(setting.seen, filled, setting.bounds))
    more = np.hypot(doubts.of_steps(setting.values, filled), doubts.of_covariates(setting, blend, filled))[
        :, times[real]
    ]
    widths = np.where(margins.leaving == 0, np.hypot(margins.widths, more), 1) * ~dark[real]
    return Mix(fill[real], verdicts, (), margins._replace(widths=widths))
