"""Whether reports are in other units than they claim."""

import numpy as np

from xda import cf
from xda.screening._outliers import MIN_REPORTS, median_deviation

# Units that get mistaken for one another.
_FAMILIES = (
    ("Pa", "hPa", "kPa", "inHg"),
    ("K", "degC", "degF"),
    ("m", "dam", "km", "mm"),
    ("kg/kg", "g/kg", "%"),
)
# Other units are believed only on clear evidence. These shares are by judgement.
_BEYOND_DRIFT = 3  # natural standard deviations of misfit, which no forecast drifts
_SCATTER_LEFT = 0.5  # of the departures' scatter, that the other units may leave
_MISFIT_LEFT = 0.15  # of their median size, likewise
_OF_BACKGROUND = 0.5  # the same, as a share of the forecast's own size


def likelier_units(
    value: np.ndarray,
    background: np.ndarray,
    given: str | None,
    units: str | None,
    field_std: float,
) -> str | None:
    """Units in which reports, labelled `given` and converted to `units`, would fit far better.

    A drift could explain a misfit of the size of `field_std`. The other units must then also
    explain how the reports differ from each other.
    """
    if not cf.compatible(given, units):
        return None
    scale, offset = cf.conversion(given, units, "")
    raw = (value - offset) / scale
    departure = value - background
    misfit = float(np.median(np.abs(departure)))
    family = next((f for f in _FAMILIES if cf.compatible(f[0], units)), ())
    plain = {other: cf.convert(raw, other, units, "") - background for other in family}
    if cf.compatible(units, "m2 s-2"):
        plain["gpm"] = cf.convert(raw, "gpm", units, "") - background
    if cf.compatible(units, "m"):
        plain["m2 s-2 (divide by 9.80665)"] = raw / cf.GRAVITY - background
    tenths = {f"{given} times ten": cf.convert(raw / 10, given, units, "") - background}
    options = {
        name: float(np.median(np.abs(left)))
        for name, left in (plain | tenths).items()
        if (name in plain and misfit >= _BEYOND_DRIFT * field_std)
        or (
            len(value) >= MIN_REPORTS
            and median_deviation(left) < _SCATTER_LEFT * median_deviation(departure)
        )
    }
    # Shrinking everything to zero also removes a misfit, so the fit must beat that too.
    limit = min(_MISFIT_LEFT * misfit, _OF_BACKGROUND * float(np.median(np.abs(background))))
    return min((k for k in options if options[k] < limit), key=options.__getitem__, default=None)
