"""The adapter, against earth2studio's own Persistence and models written to its protocol."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
import xarray as xr

import xda
from xda.models import from_earth2studio

pytestmark = pytest.mark.slow
px = pytest.importorskip("earth2studio.models.px")
utils = pytest.importorskip("earth2studio.utils")

GRID = {"lat": np.array([20.0, 10.0, 0.0]), "lon": np.array([0.0, 10.0, 20.0, 30.0])}
HOURS = xr.date_range("2020-01-01", periods=6, freq="6h")
SIX = np.timedelta64(6, "h")


def fields(names, times=1, members=3, seed=0):
    shape = (members, times, 3, 4)
    dims = ("member", "time", "lat", "lon")
    rng = np.random.default_rng(seed)
    data = {name: (dims, rng.standard_normal(shape).astype("f4")) for name in names}
    return xr.Dataset(data, {"time": HOURS[:times], **GRID})


class Toy(torch.nn.Module, px.utils.PrognosticMixin):
    """A model whose `advance(x, state, *forcings)` gives the next values and state."""

    inputs = ("t2m",)
    outputs = ("t2m",)
    leads = (0,)

    def input_coords(self):
        coords = {"lead_time": SIX * np.array(self.leads), "variable": list(self.inputs), **GRID}
        return utils.coord_array(("batch", "time", *coords), coords, dynamic=("batch", "time"))

    def output_coords(self, x):
        leads = x.lead_time.values
        utils.handshake_dataarray(x.assign_coords(lead_time=leads - leads[-1]), self.input_coords())
        return utils.coord_array_like(
            x, {"lead_time": leads[-1:] + SIX, "variable": list(self.outputs)}
        )

    def initialize(self, x, *forcings):
        self.output_coords(x)
        return self.step(x, *forcings, state=self.first(x))

    def first(self, x):
        return None

    def step(self, y, *forcings, state):
        values, state = self.advance(y, state, *forcings)
        like = y.isel(lead_time=[-1], variable=[0] * len(self.outputs))
        like = like.assign_coords(lead_time=like.lead_time + SIX, variable=list(self.outputs))
        return like.copy(data=np.broadcast_to(values, like.shape).astype("f4")), state


def test_persistence_runs_in_its_own_names_and_layout():
    model = from_earth2studio(px.Persistence(["t2m", "z500"], GRID, history=2))
    start = fields(["z500", "t2m"], times=2).isel(lat=[2, 0, 1])
    run = xda.forecast(start, model, steps=3)
    assert (model.frames, model.dt) == (2, SIX) and (run.time == HOURS[2:5]).all()
    np.testing.assert_array_equal(run.z500[-1], start.z500[:, -1])
    stacked = start.isel(time=[1]).expand_dims(lead_time=[0 * SIX]).to_dataarray()
    one = from_earth2studio(px.Persistence(["t2m", "z500"], GRID))
    found = xda.forecast(stacked, one, steps=2).sel(variable="t2m")
    assert float(found.mean()) == pytest.approx(float(start.t2m[:, 1].mean()), abs=1e-6)


def test_era5_s_names_levels_and_units_are_translated():
    class Mixer(Toy):
        inputs = "z500", "u10m", "t850", "z850", "z"
        outputs = "z500", "u10m", "t850", "z850", "tp06"

        def first(self, x):
            return x.values[0, 0, 0, 4]

        def advance(self, y, ground):
            z500, u, t, z850 = y.values[0, 0, 0, :4]
            return np.stack([z500 + ground, u + t, t, z850 + z500, 0 * u + 0.25]), ground

    ds = fields(["u10", "z", "t"]).rename(lat="latitude", lon="longitude")
    levels = xr.DataArray([1.0, 2.0], {"level": ("level", [85000, 50000], {"units": "Pa"})})
    ds = ds.assign(z=ds.z * levels, t=(ds.t * levels).assign_attrs(units="degC"))
    ds["geopotential_at_surface"] = ds.u10[0, 0].drop_vars("time") * 0 + 7
    with pytest.warns(xda.EnsembleWarning, match="does not predict 't' at 50000"):
        run = xda.forecast(ds, from_earth2studio(Mixer()), steps=2).isel(time=-1)
    start = ds.isel(time=0)
    np.testing.assert_allclose(run.z[..., 1], start.z[..., 1] + 14, atol=1e-4)
    np.testing.assert_allclose(run.u10, start.u10 + 2 * (start.t[..., 0] + 273.15), rtol=1e-5)
    assert run.t[..., 1].isnull().all() and (run.tp06 == 0.25).all()
    with pytest.raises(ValueError, match="lacks 'u10m', 'z850'"):
        xda.forecast(
            ds.drop_vars("u10").isel(level=[1]).assign(t850=ds.u10),
            from_earth2studio(Mixer()),
            steps=1,
        )


@dataclass(frozen=True)
class Memory:
    older: object
    count: int


@pytest.mark.parametrize("keep", [lambda x: x, np.array, lambda x: torch.tensor(x.values)])
def test_older_frames_in_the_state_feel_the_analysis(keep, tmp_path):
    class Leapfrog(Toy):
        leads = (-1, 0)

        def first(self, x):
            return Memory(keep(x.isel(lead_time=[0])), 0)

        def advance(self, y, state):
            now = y.isel(lead_time=[-1])
            moved = 0.5 * now.values + 0.4 * np.asarray(state.older) + state.count
            return moved, Memory(keep(now), state.count + 1)

    class Plain(xda.models.Model):
        frames = 2

        def step(self, past, context):
            count = (context.time.start - HOURS[1].to_datetime64()) / SIX
            return 0.5 * past[:, 1] + 0.4 * past[:, 0] + count

    start = fields(["t2m"], times=2, members=8)
    obs = fields(["t2m"], 6, 1, seed=1).squeeze("member")
    options = {"error": 1, "seed": 0, "qc": False, "method": xda.filters.LETKF(radius=20)}
    expected = xda.assimilate(start, obs, Plain(start, "6h"), **options)
    model = from_earth2studio(Leapfrog())
    store = tmp_path / "run.zarr"
    xda.assimilate(start, obs.isel(time=slice(4)), model, store=store, **options)
    found = xda.assimilate(start, obs, model, store=store, batch_size=3, **options)
    np.testing.assert_allclose(found.t2m, expected.t2m, atol=1e-4)


class Wanderer(Toy):
    """A random walk in t2m, and the age of its rollout in sp."""

    inputs = outputs = "t2m", "sp"
    stochastic = True

    def set_rng(self, seed, reset=True):
        self.seed = seed

    def first(self, x):
        return {"rng": torch.Generator().manual_seed(self.seed).get_state(), "age": 0}

    def advance(self, y, state):
        rng = torch.Generator().set_state(state["rng"])
        t = y.values[0, 0, 0, 0] + float(torch.randn((), generator=rng))
        age = state["age"] + 1
        return np.stack([t, 0 * t + age]), {"rng": rng.get_state(), "age": age}


def test_resampled_copies_part_again_and_one_keeps_its_state():
    class Second(xda.filters.AnalysisFilter):
        def update(self, prior, obs, step):
            return prior.resampled(torch.tensor([1, 1, 1, 2]), step.comm)

    start = 0 * fields(["t2m", "sp"], members=4)
    model = from_earth2studio(Wanderer())
    obs = start[["t2m"]].isel(member=0).assign_coords(time=HOURS[1:2])
    options = {"method": Second(), "error": 9, "until": HOURS[3], "seed": 0}
    run = xda.assimilate(start, obs, model, **options).isel(lat=0, lon=0)
    assert [len(set(values)) for values in run.t2m.values] == [2, 4, 4]
    assert run.sp[-1].values.tolist() == [3, 2, 2, 3]
    again = xda.assimilate(start, obs, model, batch_size=1, **options).isel(lat=0, lon=0)
    np.testing.assert_array_equal(again.t2m, run.t2m)


def test_forcing_slots_are_filled_at_each_step():
    class Forced(Toy):
        def forcing_coords(self):
            return utils.coord_array_like(self.input_coords(), {"variable": ["sst"]})

        def advance(self, y, state, sst):
            assert sst.time + sst.lead_time == y.time + y.lead_time
            return y.values + sst.values, None

    start = 0 * fields(["t2m"])
    model = from_earth2studio(Forced())
    sst = xr.Dataset({"sst": ("time", [1.0, 2.0, 4.0])}, {"time": HOURS[:3]})
    run = xda.forecast(start, model, steps=3, forcings=sst)
    assert run.t2m[:, 0, 0, 0].values.tolist() == [1, 3, 7]


def test_it_serves_as_a_base(tmp_path):
    walk = (1 + 0.5 * fields(["t2m"], 1, 600).t2m[:, 0]).cumsum("member").drop_vars("time")
    history = walk.rename(member="time").assign_coords(
        time=xr.date_range("2020", periods=600, freq="6h")
    )
    base = from_earth2studio(px.Persistence("t2m", GRID))
    xda.fit(history.to_dataset(), "linear", base=base).save(tmp_path / "fit")
    start = xda.ensemble(0 * history.isel(time=0), 64)
    obs = (0 * history.isel(time=1) + 2).to_dataset()
    model = xda.load_model(tmp_path / "fit", base=base)
    posterior = xda.assimilate(start, obs, model, error=0.5, seed=0)
    assert float(posterior.t2m.mean()) == pytest.approx(1.5, abs=0.07)


def test_what_cannot_be_driven_is_refused_by_name():
    class Coupled(Toy):
        def input_coords(self):
            return super().input_coords(), super().input_coords()

    class Skipper(Toy):
        leads = (-1, 0)

        def output_coords(self, x):
            return utils.coord_array_like(x, {"lead_time": SIX * np.array([1, 2])})

    class Hoarder(Toy):
        def advance(self, y, state):
            return y.values, open

    with pytest.raises(ValueError, match="Coupled, which has 2 separate inputs"):
        from_earth2studio(Coupled())
    with pytest.raises(ValueError, match="Skipper, which gives 2 lead times"):
        from_earth2studio(Skipper())
    with pytest.raises(ValueError, match="state holds a builtin_function"):
        xda.forecast(fields(["t2m"]), from_earth2studio(Hoarder()), steps=1)
    with pytest.raises(TypeError, match="no prognostic model"):
        from_earth2studio(print)


def test_pangu_s_daily_step_does_not_skip_the_analyses():
    from earth2studio.models.px.pangu import PanguBase

    class Still(Toy):
        """Pangu's own cascade, with networks that change nothing."""

        initialize = PanguBase.initialize
        step = PanguBase.step
        _time_step = SIX
        ort = None
        _ort24_session = "loaded"

        def _step(self, x, session, stride=6):
            return x.assign_coords(lead_time=x.lead_time + stride // 6 * SIX)

    model = from_earth2studio(type("PanguBase", (Still,), {})())
    obs = 2 + 0 * fields(["t2m"], 4, 1).squeeze("member").isel(time=[2, 3])
    options = {"error": 0.1, "qc": False, "until": HOURS[5], "method": xda.filters.LETKF(1)}
    mean = xda.assimilate(fields(["t2m"], members=8), obs, model, **options).t2m.mean("member")
    np.testing.assert_allclose(mean[2:], 2, atol=0.1)
