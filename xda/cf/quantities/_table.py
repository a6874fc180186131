"""The one table of physical quantities: their names, units, ranges, definitions and formulas."""

from dataclasses import dataclass
from math import inf

from xda.cf.quantities._formulas import FORMULAS, Formula

Range = tuple[float, float]
_ANY: Range = -inf, inf
_POSITIVE: Range = 0, inf


@dataclass(frozen=True)
class Quantity:
    """What xda knows of one quantity. Lists of names are separated by spaces.

    Attributes:
        name: its CF standard name, or one in that style where CF has none.
        units: those of its formulas and ranges.
        definition: what sets it apart from its neighbours, in words for a message.
        aloft: its names on levels in ERA5, CMIP, WRF and the ocean models.
        anywhere: its names at any height.
        surface: its names at or near the surface.
        aliases: other standard names of the same thing.
        words: a pattern of column titles that suggest it. That is enough to screen out an
            impossible number, but not to compare a report with a state.
        bounds: what no state can exceed, by definition.
        possible: what no report can exceed: the records on Earth, with room for a sensor's error.
        customary: the units in which it is published.
        usual: where the median of its values above zero lies. It tells such units apart.
        broader: a quantity of which it is a special case.
        summed: whether it builds up over a period.
    """

    name: str
    units: str
    definition: str
    aloft: str = ""
    anywhere: str = ""
    surface: str = ""
    aliases: str = ""
    words: str = ""
    bounds: Range = _ANY
    possible: Range = _ANY
    customary: tuple[str, ...] = ()
    usual: Range = _ANY
    broader: str | None = None
    summed: bool = False

    @property
    def names(self) -> list[str]:
        """All its usual names."""
        return f"{self.aloft} {self.anywhere} {self.surface}".split()

    @property
    def formulas(self) -> list[Formula]:
        """The ways in which it follows from other quantities, in order of preference."""
        return [formula for formula in FORMULAS if formula.result == self.name]


_DEGREES = "K", "degC", "degF"
_PRESSURES = "Pa", "hPa", "kPa", "inHg"
_SPEEDS = "m s-1", "knot", "km/h", "mph"
_RATIOS = "kg kg-1", "g kg-1"
_SHARES = "1", "%"
_WATER = "mm", "m", "inch"
_RATES = "kg m-2 s-1", "mm/h", "mm/day"


def _wind(name: str, letter: str, direction: str) -> Quantity:
    near = f"{letter}10 10{letter} {letter}10m {letter}as {letter.upper()}10"
    return Quantity(
        name,
        "m s-1",
        f"the wind toward the {direction}",
        aloft=f"{letter} {letter}a {letter.upper()} {letter}_component_of_wind",
        surface=f"{near} 10m_{letter}_component_of_wind",
        possible=(-250, 250),
        customary=_SPEEDS,
    )


def _hydrometeor(name: str, what: str, names: str, aliases: str = "") -> Quantity:
    return Quantity(
        name,
        "kg kg-1",
        f"the mass of {what} in that of air",
        aloft=names,
        aliases=aliases,
        bounds=_POSITIVE,
        customary=_RATIOS,
    )


def _fallen(name: str, what: str, names: str, aliases: str = "", words: str = "") -> Quantity:
    """The most that is possible depends on the period: see `possible_range`."""
    return Quantity(
        name,
        "mm",
        f"{what} over a period, as liquid water",
        surface=names,
        aliases=aliases,
        words=words,
        bounds=_POSITIVE,
        possible=(-8, inf),
        customary=_WATER,
        usual=(0.02, 50),
        summed=True,
    )


def _share(name: str, what: str, names: str, aliases: str = "", aloft: str = "") -> Quantity:
    return Quantity(
        name,
        "1",
        what,
        aloft=aloft,
        surface=names,
        aliases=aliases,
        bounds=(0, 1),
        possible=(-0.5, 1.5),
        customary=_SHARES,
        usual=(0.011, 1.05),
    )


def _concentration(name: str, what: str, words: str, possible: Range) -> Quantity:
    """It stands for many of CF's names, so it gives a range and does not identify a variable."""
    return Quantity(
        name,
        "ug m-3",
        f"the mass of {what}",
        words=words,
        bounds=_POSITIVE,
        possible=possible,
        customary=("ug m-3", "mg m-3", "kg m-3"),
    )


def _current(name: str, direction: str) -> Quantity:
    return Quantity(name, "m s-1", f"the current {direction}", possible=(-20, 20))


_AIR = (
    Quantity(
        "air_temperature",
        "K",
        "the temperature of the air",
        aloft="t ta temperature",
        surface="t2m 2t 2m_temperature tas T2",
        possible=(90, 345),
        customary=_DEGREES,
        words=r"(air|dry ?bulb) ?temp\w*|t ?air|tmp[cf]?|t(min|max|avg)",
    ),
    Quantity(
        "air_potential_temperature",
        "K",
        "the temperature of air brought to 1000 hPa",
        aloft="pt",
        surface="TH2",
    ),
    Quantity("perturbation_potential_temperature", "K", "WRF's potential temperature less 300 K"),
    Quantity(
        "virtual_temperature",
        "K",
        "the temperature of dry air of the same density",
        possible=(90, 360),
        customary=_DEGREES,
    ),
    Quantity(
        "dew_point_temperature",
        "K",
        "that of saturation over water",
        aloft="dpt",
        anywhere="dewpoint",
        surface="d2m 2d 2m_dewpoint_temperature tdps",
        possible=(90, 320),
        customary=_DEGREES,
        words=r"dew ?(point|pt)?( ?temp\w*)?|dwp[cf]|td",
    ),
    Quantity(
        "specific_humidity",
        "kg kg-1",
        "the mass of vapour in that of moist air",
        aloft="q hus",
        surface="sh2 2sh q2m huss",
        bounds=_POSITIVE,
        possible=(-0.005, 0.06),
        customary=_RATIOS,
    ),
    Quantity(
        "humidity_mixing_ratio",
        "kg kg-1",
        "the mass of vapour in that of dry air",
        aloft="QVAPOR",
        anywhere="qv",
        surface="Q2",
        bounds=_POSITIVE,
        possible=(-0.005, 0.06),
        customary=_RATIOS,
    ),
    Quantity(
        "relative_humidity",
        "%",
        "the vapour pressure over that of saturation over water",
        aloft="r hur",
        anywhere="rh",
        surface="r2 2r rh2m hurs",
        bounds=(0, 100),
        possible=(-8, 200),
        customary=("%", "1"),
        usual=(1.5, 105),
        words=r"rel\w* ?hum\w*|relh|rh",
    ),
    Quantity(
        "mixed_phase_relative_humidity",
        "%",
        "ECMWF's: over water above 0 °C, over ice below −23 °C, and mixed between",
        bounds=_POSITIVE,
        possible=(-8, 250),
        customary=("%", "1"),
    ),
    Quantity(
        "water_vapor_partial_pressure_in_air",
        "Pa",
        "the vapour pressure",
        bounds=_POSITIVE,
        possible=(-500, 12_000),
        customary=_PRESSURES,
    ),
    Quantity(
        "atmosphere_mass_content_of_water_vapor",
        "kg m-2",
        "the vapour in a column of air",
        anywhere="tcwv prw total_column_water_vapour",
        bounds=_POSITIVE,
        possible=(-8, 150),
        aliases="lwe_thickness_of_atmosphere_mass_content_of_water_vapor",
    ),
    _wind("eastward_wind", "u", "east"),
    _wind("northward_wind", "v", "north"),
    Quantity("x_wind", "m s-1", "the wind along the grid's x", aliases="grid_eastward_wind"),
    Quantity("y_wind", "m s-1", "the wind along the grid's y", aliases="grid_northward_wind"),
    Quantity(
        "wind_speed",
        "m s-1",
        "the speed of the mean wind",
        anywhere="ws wspd",
        surface="si10 10si ws10 sfcWind 10m_wind_speed",
        bounds=_POSITIVE,
        possible=(-8, 250),
        customary=_SPEEDS,
        words=r"wind ?(speed|spd)|sknt",
    ),
    Quantity(
        "wind_speed_of_gust",
        "m s-1",
        "the speed of the strongest gust",
        anywhere="gust",
        surface="i10fg fg10 10fg",
        bounds=_POSITIVE,
        possible=(-8, 150),
        customary=_SPEEDS,
        words=r"(wind ?)?gusts?( ?speed)?",
    ),
    Quantity(
        "wind_from_direction",
        "degree",
        "where the wind comes from, clockwise from north",
        anywhere="wdir wind_direction",
        surface="wdir10 10wdir",
        possible=(-540, 540),
        words=r"wind ?dir\w*|drct",
    ),
    Quantity(
        "wind_to_direction",
        "degree",
        "where the wind goes, clockwise from north",
        possible=(-540, 540),
    ),
    Quantity(
        "air_pressure",
        "Pa",
        "the pressure at the height of the value",
        aloft="p pres pressure pfull",
        customary=_PRESSURES,
    ),
    Quantity(
        "surface_air_pressure",
        "Pa",
        "the pressure at the ground, or at the station",
        surface="sp ps PS PSFC surface_pressure",
        possible=(25_000, 115_000),
        customary=_PRESSURES,
        broader="air_pressure",
        words=r"(station|surface) ?pres\w*",
    ),
    Quantity(
        "surface_log_air_pressure",
        "1",
        "the logarithm of the surface pressure in Pa",
        surface="lnsp",
    ),
    Quantity(
        "air_pressure_at_mean_sea_level",
        "Pa",
        "the pressure reduced to sea level",
        surface="msl psl prmsl mean_sea_level_pressure",
        aliases="air_pressure_at_sea_level",
        possible=(80_000, 115_000),
        customary=_PRESSURES,
        words=r"m?slp|pmer|sea ?level ?pres\w*",
    ),
    Quantity("geopotential", "m2 s-2", "the work to lift a kilogram from sea level", aloft="z"),
    Quantity("geopotential_height", "m", "the geopotential over 9.80665 m s⁻²", aloft="z gh zg"),
    Quantity(
        "visibility_in_air",
        "m",
        "the horizontal visibility",
        surface="vis visibility",
        bounds=_POSITIVE,
        possible=(-8, 500_000),
        customary=("m", "km", "mile"),
        usual=(60, 100_000),
        words=r"vis(ib\w*)?|vsby",
    ),
    Quantity(
        "toa_brightness_temperature",
        "K",
        "the temperature of a black body of the same radiance",
        bounds=_POSITIVE,
        possible=(0, 700),
    ),
)

_CLOUD_AND_RAIN = (
    _hydrometeor(
        "cloud_liquid_water_mixing_ratio",
        "cloud droplets",
        "QCLOUD qc clwc clw clwmr",
        "mass_fraction_of_cloud_liquid_water_in_air",
    ),
    _hydrometeor(
        "cloud_ice_mixing_ratio",
        "cloud ice",
        "QICE qi ciwc cli icmr",
        "mass_fraction_of_cloud_ice_in_air",
    ),
    _hydrometeor("mass_fraction_of_rain_in_air", "rain", "QRAIN qr crwc rwmr"),
    _hydrometeor("mass_fraction_of_snow_in_air", "snow", "QSNOW qs cswc snmr"),
    _hydrometeor("mass_fraction_of_graupel_in_air", "graupel", "QGRAUP qg grle"),
    _hydrometeor("mass_fraction_of_hail_in_air", "hail", "QHAIL qh"),
    Quantity(
        "number_of_particles_per_mass_of_air",
        "kg-1",
        "the count of one kind of particle",
        aloft="QNCLOUD QNDROP QNRAIN QNICE QNSNOW QNGRAUPEL QNHAIL QNCCN QNWFA QNIFA",
        bounds=_POSITIVE,
    ),
    _share("cloud_area_fraction", "the share of the sky with cloud", "tcc clt total_cloud_cover"),
    _share(
        "cloud_area_fraction_in_atmosphere_layer",
        "the share of a layer with cloud",
        "",
        aloft="CLDFRA",
    ),
    _fallen(
        "precipitation_amount",
        "all that falls",
        "tp total_precipitation APCP",
        "lwe_thickness_of_precipitation_amount",
        r"(total ?|daily ?|hourly ?)?(rain(fall)?|precip\w*|prcp|rr|tp|p01[im])( ?\d+ ?(h|hr)?)?",
    ),
    _fallen(
        "convective_precipitation_amount",
        "what falls from convection",
        "RAINC cp",
        "lwe_thickness_of_convective_precipitation_amount",
    ),
    _fallen("shallow_convective_precipitation_amount", "what falls from low cumulus", "RAINSH"),
    _fallen(
        "stratiform_precipitation_amount",
        "what falls from resolved clouds",
        "RAINNC lsp",
        "lwe_thickness_of_stratiform_precipitation_amount large_scale_precipitation_amount",
    ),
    Quantity(
        "rainfall_amount",
        "mm",
        "the rain over a period, without snow",
        bounds=_POSITIVE,
        aliases="thickness_of_rainfall_amount",
        possible=(-8, inf),
        customary=_WATER,
        usual=(0.02, 50),
        broader="precipitation_amount",
        summed=True,
    ),
    _fallen("snowfall_amount", "the snow", "SNOWNC sf", "lwe_thickness_of_snowfall_amount"),
    _fallen("graupel_fall_amount", "the graupel", "GRAUPELNC"),
    _fallen("hail_fall_amount", "the hail", "HAILNC"),
    Quantity(
        "precipitation_flux",
        "kg m-2 s-1",
        "the rate of all that falls, as liquid water",
        surface="pr prate tprate mtpr",
        aliases="lwe_precipitation_rate rainfall_rate rainfall_flux",
        bounds=_POSITIVE,
        possible=(-0.003, 1),
        customary=_RATES,
        usual=(1e-7, 0.01),
        broader="precipitation_amount",
    ),
)

_GROUND = (
    Quantity(
        "surface_altitude",
        "m",
        "the height of the ground above the sea",
        surface="orog HGT",
        aliases="surface_height_above_geoid",
    ),
    Quantity(
        "surface_geopotential",
        "m2 s-2",
        "the geopotential of the ground",
        surface="orog geopotential_at_surface z_surface z_sfc zs PHIS",
    ),
    Quantity(
        "surface_temperature",
        "K",
        "the temperature of the ground's or the sea's skin",
        surface="skt ts TSK tsfc skin_temperature",
        possible=(160, 370),
        customary=_DEGREES,
    ),
    Quantity(
        "soil_temperature",
        "K",
        "the temperature within the soil",
        possible=(180, 370),
        customary=_DEGREES,
        words=r"soil ?temp\w*",
    ),
    _share(
        "volume_fraction_of_condensed_water_in_soil",
        "the share of the soil that is water",
        "swvl1 swvl2 swvl3 swvl4",
        aloft="SMOIS SH2O",
    ),
    Quantity(
        "surface_snow_thickness",
        "m",
        "the depth of the snow",
        surface="sde snd SNOWH snow_depth",
        bounds=_POSITIVE,
        possible=(-0.08, 40),
        customary=("m", "cm", "mm", "inch"),
        usual=(0.002, 2),
        words=r"snow ?depth|snwd",
    ),
    Quantity(
        "surface_snow_amount",
        "kg m-2",
        "the snow on the ground, as liquid water",
        surface="snw",
        aliases="lwe_thickness_of_surface_snow_amount",
        bounds=_POSITIVE,
        possible=(-50, 20_000),
        customary=_WATER,
    ),
    _share("surface_snow_area_fraction", "the share of the ground under snow", "snc SNOWC"),
    _share("surface_albedo", "the share of sunlight that is reflected", "fal ALBEDO"),
)

_SEA = (
    Quantity(
        "sea_water_temperature",
        "degC",
        "the temperature of the water where it is",
        possible=(-8, 50),
        customary=_DEGREES,
        words=r"(sea ?)?water ?temp\w*|wtmp",
    ),
    Quantity(
        "sea_surface_temperature",
        "K",
        "the temperature of the water just below the surface",
        surface="sst tos SST",
        possible=(265, 323),
        customary=_DEGREES,
        aliases="sea_surface_foundation_temperature sea_surface_subskin_temperature",
        broader="sea_water_temperature",
    ),
    Quantity(
        "sea_surface_skin_temperature",
        "K",
        "the temperature of the sea's top 20 µm",
        possible=(230, 323),
        customary=_DEGREES,
    ),
    Quantity(
        "sea_water_potential_temperature",
        "degC",
        "that of water brought to the surface",
        aloft="thetao toce votemper",
        possible=(-8, 50),
        customary=_DEGREES,
        broader="sea_water_temperature",
    ),
    Quantity(
        "sea_water_conservative_temperature",
        "degC",
        "TEOS-10's measure of the water's heat",
        aloft="bigthetao",
        possible=(-8, 50),
        customary=_DEGREES,
        broader="sea_water_temperature",
    ),
    Quantity(
        "sea_water_salinity",
        "psu",
        "practical salinity, from the water's conductivity",
        aloft="so soce vosaline",
        anywhere="PSAL psal",
        aliases="sea_water_practical_salinity",
        bounds=_POSITIVE,
        possible=(-2, 70),
        words=r"salinity",
    ),
    Quantity(
        "sea_surface_salinity",
        "psu",
        "practical salinity just below the surface",
        surface="sos sss",
        bounds=_POSITIVE,
        possible=(-2, 70),
        broader="sea_water_salinity",
    ),
    Quantity(
        "sea_water_absolute_salinity",
        "psu",
        "TEOS-10's mass of salt in that of water, in g/kg",
        aloft="so_abs",
        bounds=_POSITIVE,
        possible=(-2, 70),
    ),
    Quantity(
        "sea_water_pressure",
        "dbar",
        "the pressure in the sea, less that of the air",
        possible=(-20, 12_000),
    ),
    _current("eastward_sea_water_velocity", "toward the east"),
    _current("northward_sea_water_velocity", "toward the north"),
    _current("sea_water_x_velocity", "along the grid's x"),
    _current("sea_water_y_velocity", "along the grid's y"),
    Quantity(
        "sea_water_speed", "m s-1", "the speed of the current", bounds=_POSITIVE, possible=(-1, 20)
    ),
    Quantity(
        "sea_surface_wave_significant_height",
        "m",
        "the mean height of the highest third of waves",
        surface="swh",
        bounds=_POSITIVE,
        possible=(-1, 35),
        words=r"wvht|wave ?height",
    ),
    _share("sea_ice_area_fraction", "the share of the sea under ice", "siconc sic aice SEAICE"),
    Quantity(
        "sea_ice_thickness",
        "m",
        "the thickness of the ice",
        surface="sithick",
        bounds=_POSITIVE,
        possible=(-2, 60),
    ),
)

_CONCENTRATIONS = (
    _concentration(
        "mass_concentration_of_pollutant_in_air",
        "particles or of a trace gas in a volume of air",
        r"(pm ?(1|10|2[ p]?5)|o3|ozone|no2|nox|so2|nh3)( dry| conc\w*)?",
        (-100, 1e6),
    ),
    _concentration(
        "mass_concentration_of_pigment_in_sea_water",
        "chlorophyll in a volume of water",
        r"(chl|chlor|chlorophyll)( ?a|os)?( conc\w*)?",
        (-1e4, 1e7),
    ),
)

QUANTITIES = {
    quantity.name: quantity
    for quantity in (*_AIR, *_CLOUD_AND_RAIN, *_GROUND, *_SEA, *_CONCENTRATIONS)
}

# CF builds its names by rule, so a name that the table lacks may still tell its bounds.
BOUNDED_FAMILIES = {
    r"\w*(area_fraction|albedo)\w*|volume_fraction_of_\w+": Quantity(
        "fraction", "1", "a share of a whole", bounds=(0, 1), customary=_SHARES
    ),
    r"(mass|mole|number)_(concentration|fraction|content)_of_\w+|\w+_mixing_ratio"
    r"|atmosphere_(mass_content|optical_thickness)_\w+|\w+_speed|\w+_salinity"
    r"|\w*(precipitation|rainfall|snowfall)_(amount|flux|rate)|\w+_layer_thickness\w*"
    r"|\w+_(ice|snow)_(thickness|amount|volume)": Quantity(
        "amount", "", "an amount of something", bounds=_POSITIVE
    ),
}

# Names that mean something else in one model's files, which are known by their dimensions.
DIALECTS = {
    "bottom_top": {"T": "perturbation_potential_temperature", "U": "x_wind", "V": "y_wind"},
    "s_rho": {
        "temp": "sea_water_potential_temperature",
        "salt": "sea_water_salinity",
        "u": "sea_water_x_velocity",
        "v": "sea_water_y_velocity",
    },
    "xi_u": {
        "u": "sea_water_x_velocity",
        "ubar": "barotropic_sea_water_x_velocity",
        "uice": "sea_ice_x_velocity",
    },
    "xi_v": {
        "v": "sea_water_y_velocity",
        "vbar": "barotropic_sea_water_y_velocity",
        "vice": "sea_ice_y_velocity",
    },
    "west_east": {"SNOW": "surface_snow_amount"},
}
