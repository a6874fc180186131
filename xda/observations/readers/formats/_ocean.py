"""Argo's profiles and GHRSST's swaths, with their providers' corrections."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda import cf
from xda.observations._ancillary import among, code_text, flags_of
from xda.observations.readers._netcdf import load_netcdf
from xda.observations.readers._reader import Reader
from xda.observations.readers.formats._reports import Reports, Rule
from xda.observations.readers.formats._validity import within_valid_range

_ARGO = {"PRES", "PRES_QC", "JULD", "LATITUDE", "LONGITUDE"}
_ARGO_GOOD = ("1", "2", "5", "8")
_ARGO_NAMES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_salinity"}
_SST = "sea_surface_temperature"
_GHRSST = {_SST, "quality_level"}
_NOT_OBSERVED = "quality_level", "sses_bias", "sses_standard_deviation", "l2p_flags", "dt_analysis"
_QUALITIES = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"


class ArgoReader(Reader):
    """Profiles: raw in real-time mode, and else adjusted. Levels are sea pressures in dbar."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return cf.netcdf_names(path) >= _ARGO

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        return _profiles(_checked(load_netcdf(path), _ARGO, path, "Argo"))


class GHRSSTReader(Reader):
    """Swaths and their gridded composites: the temperature less its bias, with its deviation."""

    def recognises(self, path: Path, head: bytes) -> bool:
        return cf.netcdf_names(path) >= _GHRSST

    def read(self, path: Path, **options: Any) -> xr.Dataset:
        return _swath(_checked(load_netcdf(path), _GHRSST, path, "GHRSST"))


def by_convention(ds: xr.Dataset) -> xr.Dataset:
    """A Dataset that the caller opened from a file of either kind, as its reader would give it."""
    if set(ds.variables) >= _ARGO:
        return _profiles(ds)
    return _swath(ds) if set(ds.variables) >= _GHRSST else ds


def _checked(ds: xr.Dataset, needed: set[str], path: Path, kind: str) -> xr.Dataset:
    lacking = needed - set(ds.variables)
    if lacking:
        raise ValueError(f"{path} is not {kind}'s: it lacks {', '.join(sorted(lacking))}")
    return ds


def _profiles(ds: xr.Dataset) -> xr.Dataset:
    sizes = dict(ds["PRES"].sizes)

    def flat(name: str) -> np.ndarray:
        return ds.variables[name].set_dims(sizes).values.ravel()

    def adjusted(name: str) -> np.ndarray:
        """Where a parameter's adjusted values count. In a biogeochemical file each has its mode."""
        modes = ds.variables.get(f"{name}_DATA_MODE", ds.variables.get("DATA_MODE"))
        if "PARAMETER_DATA_MODE" in ds and "STATION_PARAMETERS" in ds:
            is_parameter = among(ds["STATION_PARAMETERS"].values, [name])
            listed = (is_parameter & among(ds["PARAMETER_DATA_MODE"].values, "AD")).any(-1)
            modes = xr.Variable(ds["STATION_PARAMETERS"].dims[:-1], np.where(listed, "A", "R"))
        if modes is None or f"{name}_ADJUSTED" not in ds:
            return np.zeros(ds["PRES"].size, bool)
        return among(modes.set_dims(sizes).values.ravel(), "AD")

    def best(name: str, suffix: str = "") -> np.ndarray:
        raw = flat(name + suffix)
        mode = adjusted(name)
        return np.where(mode, flat(f"{name}_ADJUSTED{suffix}"), raw) if mode.any() else raw

    def flag(codes: np.ndarray) -> tuple[np.ndarray, Rule]:
        return codes[kept], lambda code: code not in _ARGO_GOOD

    pressure = best("PRES")
    kept = np.isfinite(pressure)
    places = {"time": "JULD", "longitude": "LONGITUDE", "latitude": "LATITUDE"}
    labels = {role: flat(name)[kept] for role, name in places.items()}
    if labels["time"].dtype.kind == "M":  # days in double precision leave stray nanoseconds
        labels["time"] = xr.DataArray(labels["time"]).dt.round("s").values
    if "PLATFORM_NUMBER" in ds:
        labels["station"] = np.array([code_text(code) for code in flat("PLATFORM_NUMBER")[kept]])
    reports = Reports(**labels, level=pressure[kept])
    reports.coords["level"].attrs = {"standard_name": "sea_water_pressure", "units": "dbar"}
    shared = [flag(best("PRES", "_QC"))]
    shared += [flag(flat(name)) for name in ("POSITION_QC", "JULD_QC") if name in ds]
    for name in map(str, ds.data_vars):
        measured = f"{name}_QC" in ds and ds[name].dims == ds["PRES"].dims
        if measured and name not in ("PRES", "JULD") and not name.endswith("_ADJUSTED"):
            error = None
            if f"{name}_ADJUSTED_ERROR" in ds:
                error = np.where(adjusted(name), flat(f"{name}_ADJUSTED_ERROR"), np.nan)[kept]
            units = cf.units_of(ds[name])
            quantity = ds[name].attrs.get("standard_name", _ARGO_NAMES.get(name))
            flags = [flag(best(name, "_QC")), *shared]
            reports.add(name, best(name)[kept], units, quantity, *flags, error=error)
    return reports.dataset()


def _swath(ds: xr.Dataset) -> xr.Dataset:
    sst = within_valid_range(ds.variables[_SST])
    quality = ds.variables["quality_level"].copy()
    if "sses_bias" in ds:
        sst = sst - ds.variables["sses_bias"].fillna(0)
    attrs = {k: v for k, v in ds[_SST].attrs.items() if not k.startswith("valid_")}
    attrs = {"standard_name": _SST, "units": "K"} | attrs
    attrs["ancillary_variables"] = "sst_flag sst_error"
    variables = {_SST: xr.Variable(sst.dims, sst.values, attrs), "sst_flag": quality}
    if "sses_standard_deviation" in ds:
        error = ds.variables["sses_standard_deviation"]
        variables["sst_error"] = xr.Variable(
            error.dims, error.values, {"standard_name": "standard_error"}
        )
    # Levels 0 and 1 are bad whatever the provider calls them, and it may call others so too.
    stated = flags_of(xr.Dataset(variables), _SST)[0]
    stricter = set() if stated.bad is None else set(np.unique(stated.codes[stated.bad]))
    meanings = ["bad" if k in stricter else word for k, word in enumerate(_QUALITIES.split())]
    quality.attrs = {"flag_values": list(range(6)), "flag_meanings": " ".join(meanings)}
    # The other fields, such as a wind speed, are by-products of the same retrieval.
    others = [k for k in cf.value_names(ds) if ds[k].dims == quality.dims]
    variables = {
        k: ds[k].assign_attrs(ancillary_variables="sst_flag").variable for k in others
    } | variables
    return ds.assign(variables).drop_vars(_NOT_OBSERVED, errors="ignore")
