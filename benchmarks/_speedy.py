"""SPEEDY, from the package jcm, on labelled states: `pip install jcm==3.0.0`."""

import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import jax_datetime as jdt
import jcm
import numpy as np
import xarray as xr
from jcm.forcing import ForcingData
from jcm.model import Model
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics_interface import PhysicsState
from jcm.terrain import TerrainData

STEP, REFERENCE = "6h", 1e5  # jcm divides surface pressure by this many Pa
TO_SURFACE = 0.95**-0.19  # from the lowest level, at 6.5 K/km
PASSES = 8  # that mend the shortest waves of the wind, which jcm loses on the way to vorticity
FIELDS = {  # jcm's name, CF's name and the units
    "u": ("u_wind", "eastward_wind", "m s-1"),
    "v": ("v_wind", "northward_wind", "m s-1"),
    "t": ("temperature", "air_temperature", "K"),
    "q": ("specific_humidity", "specific_humidity", "kg kg-1"),
    "ps": ("normalized_surface_pressure", "surface_air_pressure", "Pa"),
}


class Speedy:
    """T31 on 96 × 48 points and 8 sigma levels, with terrain and climatological sea and soil."""

    def __init__(self, start="1999-07-01"):
        folder, coords = Path(jcm.__file__).parent / "data/bc/t30/clim", get_speedy_coords()
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            terrain = TerrainData.from_file(folder / "terrain.nc", coords=coords)
            self.forcing = ForcingData.from_file(folder / "forcing.nc", coords=coords)
        self.model = Model(coords=coords, terrain=terrain, start_time=start)
        self.model.bootstrap_state()
        self.carry, self.orography = self.model.physics_carry, np.asarray(terrain.orog).T
        sigma = {"standard_name": "atmosphere_sigma_coordinate", "positive": "down"}
        sigma["formula_terms"] = "sigma: level ps: ps"
        self.coords = {
            "level": ("level", coords.vertical.centers.round(3), sigma),
            "lat": ("lat", np.degrees(coords.horizontal.latitudes), {"units": "degrees_north"}),
            "lon": ("lon", np.degrees(coords.horizontal.longitudes), {"units": "degrees_east"}),
        }

    def run(self, days):
        """The next days of its own run, which starts from rest."""
        start = self.model.run_state.time.to_datetime64()
        found = self.model.resume(self.forcing, STEP, f"{days}D").dynamics
        times = start + np.arange(1, 4 * days + 1) * np.timedelta64(6, "h")
        return self._labelled(found, "time").assign_coords(time=times.astype("M8[ns]"))

    def step(self, ds):
        """Each member, six hours later."""
        time, found = jdt.to_datetime(ds.time.values.astype("M8[s]")[()]), []
        for k in range(ds.sizes["member"]):
            member = ds.isel(member=k).transpose("level", "lon", "lat")
            own = {FIELDS[name][0]: jnp.asarray(member[name].values, "float32") for name in FIELDS}
            own["normalized_surface_pressure"] /= REFERENCE
            own["specific_humidity"] = own["specific_humidity"].clip(0)
            state = self._spectral(PhysicsState.zeros(own["u_wind"].shape, **own))
            _, ahead = self.model.run_from_state_with_carry(
                state,
                self.forcing,
                STEP,
                STEP,
                initial_physics_state=self.carry,
                initial_time=time,
                initial_step=jnp.int32(0),
            )
            found.append(self._labelled(ahead.dynamics, "member"))
        return xr.concat(found, "member", data_vars="minimal")

    @partial(jax.jit, static_argnums=0)
    def _spectral(self, wanted):
        """The model's own state whose winds on the grid are those `wanted`."""
        given = wanted
        for _ in range(PASSES):
            found = self.model.dycore.to_physics_state(self.model.initial_state(given))
            given = given.copy(
                u_wind=given.u_wind + wanted.u_wind - found.u_wind,
                v_wind=given.v_wind + wanted.v_wind - found.v_wind,
            )
        return self.model.initial_state(given)

    def _labelled(self, found, first):
        ds = xr.Dataset(coords=self.coords)
        for name, (theirs, standard_name, units) in FIELDS.items():
            values = np.asarray(getattr(found, theirs)).swapaxes(-1, -2)
            dims = (first, *("level", "lat", "lon")[4 - values.ndim :])
            values = values * np.float32(REFERENCE) if name == "ps" else values
            ds[name] = dims, values, {"standard_name": standard_name, "units": units}
        ds["t2m"] = ds.t.isel(level=-1, drop=True) * np.float32(TO_SURFACE)
        ds.t2m.attrs = {"long_name": "2 metre temperature", "units": "K"}
        height = {"standard_name": "surface_altitude", "units": "m"}
        return ds.assign(orog=(("lat", "lon"), self.orography, height))
