"""What is written is what DART, JEDI and xda itself read, and no file or variable is lost."""

import gzip
import time

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import xda

NOON = np.datetime64("2020-03-01T12", "ns")
FILES = ["a.csv", "a.parquet", "a.nc", "a.ioda.nc"]


def reports(error=0.5, level=None, **variables):
    """One report of each variable, given as (value, units, standard name)."""
    coords = {"time": [NOON], "longitude": [10.0], "latitude": [30.0]}
    if level:
        coords |= {"level": [level[0]], "level_kind": [level[1]]}
    ds = xr.Dataset(coords={name: ("report", values) for name, values in coords.items()})
    if level:
        ds["level"].attrs["units"] = {"pressure": "Pa", "depth": "m"}.get(level[1], "dbar")
    for name, (value, *said) in variables.items():
        ds[name] = (
            "report",
            [float(value)],
            dict(zip(["units", "standard_name"], said, strict=False)),
        )
    return xda.Observations(ds, error=error)


def as_dart_reads(obs, tmp_path, **options):
    from pydartdiags.obs_sequence.obs_sequence import ObsSequence

    xda.write_observations(obs, tmp_path / "obs_seq.out", overwrite=True, **options)
    return ObsSequence(str(tmp_path / "obs_seq.out")).df


@pytest.mark.parametrize("name", [*FILES, "a.csv.gz", "a.csv.zip", "obs_seq"])
def test_a_file_with_other_content_stays(name, tmp_path, monkeypatch):
    first, second, path = reports(t2m=(280, "K")), reports(t2m=(281, "K")), tmp_path / name
    xda.write_observations(first, path)
    before, later = path.read_bytes(), time.time() + 100
    monkeypatch.setattr(time, "time", lambda: later)  # which gzip and zip record
    xda.write_observations(first, path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xda.write_observations(second, path)
    assert path.read_bytes() == before
    xda.write_observations(second, path, overwrite=True)
    assert list(xda.read_observations(path).to_dataframe().value) == [281]


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize(
    "names",
    [
        ["a b", "a_b", "a/b"],
        ["x", "x_qc", "x_error", "x_fate", "x_units"],
        ["NO2", "no2"],
        ["温度", "湿度"],
        ["=1+1", "'=1+1", "-x", "@a", "'s"],
        ["obs", "height", "pressure", "value", "day", "flag", "id"],
    ],
)
def test_every_variable_returns_under_its_name(names, file, tmp_path):
    obs = reports(**{name: (k,) for k, name in enumerate(names)})
    xda.write_observations(obs, tmp_path / file)
    table = xda.read_observations(tmp_path / file).to_dataframe()
    assert table[["variable", "value"]].values.tolist() == [[n, k] for k, n in enumerate(names)]
    chosen = xda.read_observations(tmp_path / file, columns={names[1]: "y"}).to_dataframe()
    assert list(chosen.value) == [1]


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    xda.write_observations(reports(**{"=1+1": (1,)}), tmp_path / "a.csv.gz")
    assert ",'=1+1," in gzip.decompress((tmp_path / "a.csv.gz").read_bytes()).decode()
    with pytest.raises(ValueError, match="cannot tell the variables"):
        xda.write_observations(reports(**{"a": (1,), "a ": (2,)}), tmp_path / "b.csv")


@pytest.mark.parametrize(
    ("variable", "level", "kind", "value", "variance"),
    [
        ((35, "psu", "sea_water_salinity"), (5.0, "depth"), "FLOAT_SALINITY", 0.035, 0.25e-6),
        ((35, "1e-3", "sea_surface_salinity"), None, "SATELLITE_SSS", 0.035, 0.25e-6),
        ((290, "K", "sea_surface_temperature"), None, "SATELLITE_BLENDED_SST", 16.85, 0.25),
        ((990, "hPa", "surface_air_pressure"), None, "LAND_SFC_PRESSURE", 99000, 2500),
        ((80, "%", "relative_humidity"), None, "LAND_SFC_RELATIVE_HUMIDITY", 0.8, 0.25e-4),
        (
            (5, "degC", "air_temperature"),
            (85e3, "pressure"),
            "RADIOSONDE_TEMPERATURE",
            278.15,
            0.25,
        ),
    ],
)
def test_dart_gets_its_types_and_units(variable, level, kind, value, variance, tmp_path):
    row = as_dart_reads(reports(level=level, TEMPERATURE=variable), tmp_path).iloc[0]
    assert (row.type, row.observation, row.obs_err_var) == (
        kind,
        pytest.approx(value),
        pytest.approx(variance),
    )
    back = xda.read_observations(tmp_path / "obs_seq.out").values[kind]
    assert back.standard_name == variable[2]
    assert "salinity" not in variable[2] or back[0] == pytest.approx(35)


@pytest.mark.parametrize(
    "variables",
    [
        {"msl": (101300, "Pa")},
        {"WIND_SPEED": (5, "m/s", "wind_speed")},
        {"温度": (5, "K")},
        {"NO2": (5, "ppb"), "no2": (6, "ppb")},
        {"t2m": (280, "K"), "tas": (281, "K")},
    ],
)
def test_no_type_is_made_up_or_shared(variables, tmp_path):
    with pytest.raises(ValueError, match="types="):
        as_dart_reads(reports(**variables), tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_user_may_name_darts_types(tmp_path):
    obs = reports(t2m=(5, "degC"), msl=(1013, "hPa"), no2=(7, "ppb"), GPSRO_REFRACTIVITY=(9,))
    types = {"t2m": "METAR_TEMPERATURE_2_METER", "msl": None, "no2": "MY_NO2"}
    assert as_dart_reads(obs, tmp_path, types=types)[["type", "observation"]].values.tolist() == [
        ["METAR_TEMPERATURE_2_METER", 278.15],
        ["MY_NO2", 7],
        ["GPSRO_REFRACTIVITY", 9],
    ]
    for wrong in ({"t": "A"}, {"no2": "my no2"}):
        with pytest.raises(ValueError, match="types="):
            as_dart_reads(obs, tmp_path, types=types | wrong)


def test_dart_is_told_not_to_use_a_report_without_an_error(tmp_path):
    table = pd.concat([reports(t2m=(280, "K")).to_dataframe()] * 2).assign(error=[1, np.nan])
    with pytest.warns(xda.ObservationWarning, match="1 report without an error"):
        assert list(as_dart_reads(table, tmp_path).Data_QC) == [0, 9]
    with pytest.raises(ValueError, match="error="):
        as_dart_reads(reports(None, t2m=(280, "K")), tmp_path)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("t2m", "obs_seq"),
        ("RADIOSONDE_TEMPERATURE", "obs_seq"),
        ("t2m", "ioda.nc"),
        ("sst", "ioda.nc"),
    ],
)
def test_a_temperature_without_units_is_refused(name, file, tmp_path):
    with pytest.raises(ValueError, match="units="):
        xda.write_observations(reports(**{name: (5,)}), tmp_path / file)


@pytest.mark.parametrize(
    ("kind", "written", "value", "units", "quantity"),
    [
        ("OI_SEA_SURFACE_TEMPERATURE", 15, 15, "degC", "sea_surface_temperature"),
        ("TEMPERATURE", 15, 15, "degC", "sea_water_temperature"),
        ("SATELLITE_SSS", 0.035, 35, "psu", "sea_surface_salinity"),
        ("SALINITY", 35, 35, "psu", "sea_water_salinity"),
        ("MARINE_SFC_TEMPERATURE", 288, 288, "K", "air_temperature"),
    ],
)
def test_darts_types_of_the_sea(kind, written, value, units, quantity, tmp_path):
    path = tmp_path / "obs_seq"
    xda.write_observations(reports(SOME_TYPE=(written,)), path)
    path.write_text(path.read_text().replace("SOME_TYPE", kind))
    found = xda.read_observations(path).values[kind]
    assert (found.item(), found.units, found.standard_name) == (
        pytest.approx(value),
        units,
        quantity,
    )


def test_jedi_gets_a_depth_and_pascals(tmp_path):
    import gsw

    obs = reports(level=(1000.0, "sea pressure"), TEMP=(4, "degC", "sea_water_temperature"))
    xda.write_observations(obs, tmp_path / "ioda.nc")
    with netCDF4.Dataset(tmp_path / "ioda.nc") as file:
        assert file["MetaData/depth"][0] == pytest.approx(-gsw.z_from_p(1000, 30), abs=0.05)
        assert (file["MetaData/waterPressure"][0], file["MetaData/waterPressure"].units) == (
            1e7,
            "Pa",
        )
        assert file["PreQC/waterTemperature"][0] == 0
    assert xda.read_observations(tmp_path / "ioda.nc").values.level[0] == 1000


def test_jedi_gets_its_own_names(tmp_path):
    channels = {f"brightnessTemperature_{k}": (240 + k, "K") for k in (9, 7)}
    obs = reports(
        dewpointTemperature=(275, "K", "dew_point_temperature"),
        eastward_wind=(3, "m/s"),
        t=(270, "K"),
        t2m=(280, "K"),
        **channels,
    )
    xda.write_observations(obs, tmp_path / "ioda.nc")
    with netCDF4.Dataset(tmp_path / "ioda.nc") as file:
        assert {k: v[:].tolist() for k, v in file["ObsValue"].variables.items()} == {
            "dewPointTemperature": [275],
            "windEastward": [3],
            "airTemperature": [270],
            "airTemperatureAt2M": [280],
            "brightnessTemperature": [[247, 249]],
        }
        assert list(file["Channel"][:]) == [7, 9]
    assert xda.read_observations(tmp_path / "ioda.nc").values.brightnessTemperature_9[0] == 249


TEXT = st.text("abAB01 _-+=@#'\",;/.é温", min_size=1, max_size=6).filter(
    lambda text: text == text.strip() and not text.startswith('="')
)


@pytest.mark.parametrize("file", [*FILES, "a.tsv.gz", "obs_seq"])
@settings(max_examples=25, phases=[Phase.generate])
@given(
    seed=st.integers(0, 2**32),
    names=st.lists(TEXT, min_size=1, max_size=3, unique=True),
    ids=st.lists(TEXT, min_size=1, max_size=5),
)
def test_what_is_written_is_read(tmp_path_factory, file, seed, names, ids):
    rng, count, path = np.random.default_rng(seed), len(ids), tmp_path_factory.mktemp("a") / file
    coords = {
        "time": np.sort(NOON + rng.integers(-(10**9), 10**9, count).astype("m8[s]")),
        "station": ids,
        "longitude": rng.uniform(0, 360, count),
        "latitude": rng.uniform(-90, 90, count),
    }
    values = {k: ("report", rng.normal(0, 10.0 ** rng.integers(-6, 6), count)) for k in names}
    ds = xr.Dataset(values, {name: ("report", cells) for name, cells in coords.items()})
    obs = xda.Observations(ds, error=rng.uniform(0.1, 2, count))
    types = {name: f"TYPE_{k}" for k, name in enumerate(names)} if file == "obs_seq" else {}
    xda.write_observations(obs, path, types=types)
    written, back = obs.to_dataframe(), xda.read_observations(path).to_dataframe()
    written = written.drop(columns="report")
    if types:
        written = written.drop(columns="station").replace({"variable": types})
    pd.testing.assert_frame_equal(back[written.columns], written, check_dtype=False, atol=0)


def test_iodas_preqc_flags_a_report_from_4_on(tmp_path):
    path = tmp_path / "ioda.nc"
    xda.write_observations(reports(t2m=(280, "K")), path)
    found = []
    for code in range(6):
        with netCDF4.Dataset(path, "a") as file:
            (flag,) = file["PreQC"].variables.values()
            flag[0] = code
        found.append(any(xda.read_observations(path).to_dataframe().get("flagged", [])))
    assert found == [False, False, False, False, True, True]
