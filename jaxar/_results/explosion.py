"""How fast a model's forecasts grow."""

import numpy as np

_DENSE = 100


def largest_roots(phi: np.ndarray) -> np.ndarray:
    """The modulus of the largest pole of each row of coefficients, or 1 where that is more."""
    moduli, order = np.ones(len(phi)), phi.shape[1]
    suspects = np.flatnonzero(np.abs(phi).sum(axis=1) > 1)
    for rows in np.split(suspects, range(1000, len(suspects), 1000)) if len(suspects) else ():
        if order > _DENSE:
            moduli[rows] = _by_bisection(phi[rows])
            continue
        companions = np.tile(np.eye(order, k=-1), (len(rows), 1, 1))
        companions[:, 0] = phi[rows]
        moduli[rows] = np.abs(np.linalg.eigvals(companions)).max(axis=1, initial=1)
    return moduli


def _by_bisection(phi: np.ndarray) -> np.ndarray:
    """The largest pole's modulus by bisection, since eigenvalues would cost the cube of the longest lag."""
    lags, low = np.arange(1, phi.shape[1] + 1), np.zeros(len(phi))
    high = np.where(_is_stationary(phi), 0, np.log(np.abs(phi).sum(axis=1)))
    while (high - low).max() > 1e-6:
        middle = (low + high) / 2
        inside = _is_stationary(phi * np.exp(-middle[:, None] * lags))
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return np.exp(low)


def _is_stationary(phi: np.ndarray) -> np.ndarray:
    stationary = np.ones(len(phi), bool)
    while phi.shape[1] and stationary.any():
        stationary &= np.abs(phi[:, -1]) < 1
        last = np.where(stationary, phi[:, -1], 0)[:, None]
        phi = (phi[:, :-1] + last * phi[:, -2::-1][:, : phi.shape[1] - 1]) / (1 - last**2)
    return stationary
