"""Associated Legendre functions for spherical harmonics."""

import numpy as np


def legendre(degrees: int, lat: np.ndarray) -> np.ndarray:
    """P[m, l, latitude] for m, l < `degrees`, zero where l < m. Latitudes are in radians.

    They are scaled so that P e^(imλ) has a mean square of 1 over the sphere. SciPy has these only
    from 1.15: its older, unscaled ones overflow at the degrees of a 1° grid.
    """
    sine, cosine = np.sin(lat), np.cos(lat)
    # One more degree, which stays 0, serves as l = -1.
    out = np.zeros((degrees, degrees + 1, len(lat)))
    out[0, 0] = 1
    for n in range(1, degrees):
        m = np.arange(n)[:, None]
        before, now = (np.sqrt(np.abs((k**2 - m**2) / (4 * k**2 - 1))) for k in (n - 1, n))
        out[:n, n] = (sine * out[:n, n - 1] - before * out[:n, n - 2]) / now
        out[n, n] = np.sqrt(1 + 0.5 / n) * cosine * out[n - 1, n - 1]
    return out[:, :degrees]
