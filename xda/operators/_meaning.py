"""What a report says that it is, and whether a state's variable of the same name is that too.

A one-letter name such as `t` or `u` is never taken for a quantity near the surface: in a SYNOP
file, `u` is the humidity. A level in a name, as in `t850`, and a maximum or a minimum must be the
same on both sides.
"""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda import cf

_AMBIGUOUS = 2  # letters: a name that is no longer than this means many things
_PRACTICAL = re.compile(r"psu|pss|practical", re.IGNORECASE)
_SAME_HEIGHT = 20.0  # metres, within which two sensors are both near the ground


@dataclass(frozen=True)
class Request:
    """What is observed: a `name`, the `quantity` that it is, and whether the report says so.

    Attributes:
        along_grid: whether it is a component along the grid, if it says.
        place: as `cf.place_by_name` gives it.
        variant: as `cf.variant_of` gives it.
        measured: "surface" or "aloft", if the report's labels say where it was measured.
        height: its sensor's above the ground in metres, if it says.
    """

    name: str
    quantity: str | None
    declared: bool = False
    along_grid: bool | None = None
    place: str | None = None
    variant: tuple[int | None, str | None] = (None, None)
    measured: str | None = None
    height: float | None = None

    @staticmethod
    def of(name: str, variable: xr.Variable | None = None) -> "Request":
        """That of a variable of reports, or of a bare name."""
        variable = xr.Variable((), 0) if variable is None else variable
        component = cf.component_of(name, variable)
        along_grid = component[2] if component else None
        quantity = cf.quantity_of(name, variable)
        practical = _PRACTICAL.match(str(variable.attrs.get("units")))
        declared = bool(cf.declared_quantity(variable) or practical)
        # ECMWF's standard name does not tell its own relative humidity from others.
        declared &= not cf.is_mixed_phase(name, variable)
        place = "surface" if cf.only_at_surface(quantity) else cf.place_by_name(name)
        return Request(name, quantity, declared, along_grid, place, cf.variant_of(name, variable))


def sensor_height(array: xr.DataArray) -> float | None:
    """The one height above the ground, in metres, at which all of a variable's values lie."""
    height = array.coords.get("height")
    if height is None or height.attrs.get("standard_name", "height") != "height":
        return None
    values = np.unique(height.values)
    units = cf.units_of(height) or "m"
    if len(values) != 1 or values.dtype.kind not in "fiu" or not cf.compatible(units, "m"):
        return None
    stated = not height.ndim or "standard_name" in height.attrs  # or it may be an elevation
    return float(cf.convert(values[0], units, "m", "the height")) if stated else None


def other_place(request: Request, array: xr.DataArray) -> str:
    """In words, how a report and a state's variable lie at different heights; else nothing."""
    ours = f"the observed {request.name!r}"
    theirs = f"the state's {array.name!r}"
    stations_have_it = cf.measured_at_surface(str(cf.quantity_of(array.name, array)))
    if request.measured == "surface" and stations_have_it and cf.is_aloft(array):
        return (
            f"{ours} is from the surface, and {theirs} lies aloft: name the reports for what they "
            f"are, as in columns={{{request.name!r}: 't2m'}}, or give them their level"
        )
    if request.measured == "aloft" and cf.is_surface(array):
        return f"{ours} is from aloft, and {theirs} lies at the surface"
    height = sensor_height(array)
    if request.height and height and abs(request.height - height) > _SAME_HEIGHT:
        return f"{ours} is {request.height:g} m above the ground, and {theirs} {height:g} m"
    return ""


def differs(request: Request, quantity: str | None) -> bool:
    """Whether a report says that it is another quantity. A vector is the same along any axes."""
    ours, theirs = (cf.GRID_QUANTITIES.get(str(k), k) for k in (request.quantity, quantity))
    return bool(request.declared and ours and theirs and ours != theirs)


def other_quantity(request: Request, ds: xr.Dataset, name: str) -> str:
    """In words, why a variable cannot stand for a report that no formula gives; else nothing.

    It can if one is a special case of the other, or if only its short name suggests a difference.
    """
    quantity = cf.quantity_in(ds, name)
    array = ds[name]
    stated = cf.declared_quantity(array) or cf.is_mixed_phase(name, array)
    if not stated and len(name) <= _AMBIGUOUS and not cf.is_surface(array):
        return ""
    entries = [cf.QUANTITIES.get(str(k)) for k in (request.quantity, quantity)]
    if all(entries) and len({q.broader or q.name for q in entries if q}) == 1:
        return ""
    ours, theirs = (
        f"{k} ({entry.definition})" if entry else str(k)
        for k, entry in zip((request.quantity, quantity), entries, strict=True)
    )
    return (
        f"the observed {request.name!r} is {ours}, and the state's is {theirs}: if they are the "
        "same, give them one standard_name"
    )
