"""What the table of quantities says of reports, before any forecast is at hand.

Each function takes the `state`'s version of the reports: one member, at their places.
"""

import numpy as np
import xarray as xr

from xda import cf
from xda.errors import GAUSSIAN, Shape
from xda.observations import Observations

# A model's ground may lie anywhere from sea level to well above a station. Where only one of the
# two heights is known, the gap between them has about this share of it as its spread.
_UNKNOWN_GAP = 0.5


def check_bare(name: str, values: np.ndarray, state: xr.DataArray) -> None:
    """Raise unless values without units can be in the state's."""
    if better := cf.better_units(values, state):
        raise ValueError(
            f"the observed {name!r} have no units, and cannot be in the state's, "
            f"{cf.units_of(state)}: give theirs, as in units={{{name!r}: {better!r}}}"
        )


def check_law(
    name: str, shape: Shape, values: np.ndarray, obs: Observations, is_direction: bool
) -> None:
    """Raise if the reports of one variable of `obs` cannot have that law of errors."""
    if shape == GAUSSIAN:
        return
    others = values[(values != 0) & (values != 1)] if shape.binary else ()
    causes = {
        f"its reports must be 1 or 0, not {next(iter(others), 0):g}": len(others) > 0,
        "correlation= needs Gaussian errors": obs.correlation is not None,
        "a calibration has Gaussian errors of its own": obs.regressions is not None,
        "a direction takes only StudentT": is_direction and shape != Shape(dof=shape.dof),
    }
    for cause, holds in causes.items():
        if holds:
            raise ValueError(f"the error of {name!r} cannot be {shape.text()}: {cause}")


def impossible(rows: dict[str, np.ndarray], state: xr.DataArray) -> np.ndarray:
    """Which rows have a value that the quantity cannot, unless the state has such values too."""
    quantity = cf.likely_quantity(state.name, state)
    units = cf.units_of(state)
    if quantity and units:
        low, high = cf.possible_range(quantity, units)
        if not ((state < low) | (state > high)).any():
            values = xr.Variable("report", rows["value"], state.attrs)
            return cf.impossible(state.name, values, rows["period"], rows["error"])
    return np.zeros(len(rows["value"]), bool)


def height_error(state: xr.DataArray, source: xr.DataArray, height: np.ndarray) -> np.ndarray:
    """The error of comparing across an unknown gap, from the one `height` that is known.

    `source` is the variable of the state that the reports are compared with.
    """
    quantity = cf.quantity_of(state.name, state)
    units = cf.units_of(state)
    gap = _UNKNOWN_GAP * np.abs(height)
    if quantity == "air_temperature" and not (cf.vertical_dims(source) or cf.is_aloft(source)):
        return cf.convert(cf.LAPSE_RATE * gap, "K", units, str(state.name), difference=True)
    if quantity == "surface_air_pressure" and gap.any():
        return (1 - cf.pressure_ratio(gap, cf.standard_temperature(0))) * float(state.max())
    return np.zeros(len(gap))
