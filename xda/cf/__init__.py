"""Internal: axes, units, calendars and grids. Nothing here imports torch."""

from xda.cf._axes import (
    HIGHEST_HPA,
    POSITION_ATTRS,
    Labelled,
    descriptive,
    find,
    find_all,
    find_member,
    formula_terms,
    in_degrees,
    is_pressure,
    member_dim,
    period_of,
    plays,
    roles_of,
    state_names,
    value_names,
    vertical_dims,
    vertical_units,
)
from xda.cf._calendar import (
    DAY,
    PLAIN,
    as_duration,
    calendar_of,
    cycle_terms,
    duration,
    match_times,
    parse_time,
    shifted,
    show,
    show_duration,
    to_number,
    year_phase,
)
from xda.cf._conform import broadcastable, check_scalars, conform, labelled, pick
from xda.cf._diagnostics import (
    ERRORS_ATTRIBUTE,
    PLAN_ATTRIBUTE,
    RECORD_ATTRIBUTE,
    diagnostic,
    diagnostic_names,
    restart_variable,
)
from xda.cf._labels import as_text, match_along, match_dim, match_labels, match_variable, nearest
from xda.cf._open import (
    is_grib,
    is_netcdf,
    kind_by_suffix,
    loaded,
    netcdf_file,
    netcdf_names,
    open_dataset,
)
from xda.cf._periods import (
    Periods,
    bounded_variables,
    is_amount,
    is_running_total,
    named_period,
    periods_of,
    statistic_of,
    time_bounds,
)
from xda.cf._steps import TimeStep, from_number
from xda.cf._time import (
    TimeAxis,
    find_cube,
    find_lead,
    find_time,
    find_time_name,
    last_frames,
    time_dim,
    time_variable,
    valid_times,
)
from xda.cf._units import (
    DIFFERENCE,
    DRY_AIR,
    GRAVITY,
    compatible,
    conversion,
    convert,
    convertible,
    dequantified,
    dequantify,
    known,
    magnitude,
    split,
    units_attr,
    units_of,
    water_scale,
)
from xda.cf._vertical import (
    VerticalField,
    as_depth,
    between_levels,
    field_kind,
    is_depth,
    is_index,
    up_to_surface,
    vertical_field,
)
from xda.cf.conventions._buckets import counter_of, in_buckets, with_totals
from xda.cf.conventions._dataset import (
    as_dataset,
    is_stacked,
    laid_out_like,
    moving_dim,
    single_start,
    stacked_units,
)
from xda.cf.conventions._fixed import fixed_names, has_mask, is_marine, masked, sea_masks
from xda.cf.conventions._stamps import STAMP_NAMES, later_stamp, stamped_times
from xda.cf.grids._areas import cell_areas, is_mesh
from xda.cf.grids._grid import Grid, find_grid, grid_mapping, grid_of
from xda.cf.grids._interpolation import (
    Corners,
    combine,
    horizontal_weights,
    possible,
    to_matrix,
    vertical_weights,
)
from xda.cf.grids._space import Locations, Space, typical_gap
from xda.cf.grids._sphere import (
    EARTH_RADIUS,
    chord,
    circular_mean,
    legendre,
    lon_lat,
    mean_direction,
    unit_vectors,
    unwrapped,
    wrapped,
)
from xda.cf.grids._winds import (
    GRID_QUANTITIES,
    component_of,
    east_and_north,
    grid_axes,
    grid_components,
    paired_components,
)
from xda.cf.quantities._formulas import (
    FORMULAS,
    LAPSE_RATE,
    Formula,
    pressure_ratio,
    standard_height,
    standard_temperature,
)
from xda.cf.quantities._lookup import (
    categories,
    declared_quantity,
    find_quantity,
    full_turn,
    is_aloft,
    is_mixed_phase,
    is_surface,
    measured_at_surface,
    only_at_surface,
    orography,
    place_by_name,
    quantity_in,
    quantity_of,
    usual_units,
    variant_of,
)
from xda.cf.quantities._ranges import (
    better_units,
    impossible,
    likely_quantity,
    physical_bounds,
    possible_range,
)
from xda.cf.quantities._seawater import sea_pressure_at
from xda.cf.quantities._table import QUANTITIES, Quantity
