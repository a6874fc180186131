"""A GenCast checkpoint with random weights, statistics and weather, of any size."""

import numpy as np
import xarray as xr

SURFACE = ["10m_u_component_of_wind", "10m_v_component_of_wind", "2m_temperature"]
SURFACE += ["mean_sea_level_pressure", "sea_surface_temperature"]
LAYERED = ["geopotential", "specific_humidity", "temperature"]
LAYERED += ["u_component_of_wind", "v_component_of_wind", "vertical_velocity"]
STATIC, RAIN = ["geopotential_at_surface", "land_sea_mask"], "total_precipitation_12hr"
CLOCKS = [f"{kind}_progress_{wave}" for kind in ("year", "day") for wave in ("sin", "cos")]
LEVELS = (50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000)


def write(
    folder, *, splits, width, layers, heads, hidden, hops, levels=LEVELS, depth=1, **settings
):
    """Write checkpoint.npz and the statistics, and return the checkpoint's contents."""
    rng, flat = np.random.default_rng(0), {}

    def linear(name, inputs, outputs, bias=True, gain=1.0):
        flat[f"params:{name}:w"] = (
            gain * inputs**-0.5 * rng.standard_normal((inputs, outputs), "f4")
        )
        if bias:
            flat[f"params:{name}:b"] = 0.1 * rng.standard_normal(outputs, "f4")

    def block(name, inputs, outputs=None):
        sizes = [inputs, *[width] * depth, outputs or width]
        for k in range(depth + 1):
            linear(f"{name}_mlp/~/linear_{k}", *sizes[k : k + 2], gain=0.2 if outputs else 1)
        if outputs is None:
            linear(f"{name}_norm_conditioning/linear", 16, 2 * width, gain=0.3)

    state = len(SURFACE) + len(LAYERED) * len(levels)
    up, down = (f"{way}_gnn/~_networks_builder/" for way in ("grid2mesh", "mesh2grid"))
    for kind in ("grid", "mesh"):
        block(f"{up}encoder_nodes_{kind}_nodes", 3 * state + 18)
    for prefix, way, updated in ((up, "grid2mesh", "mesh"), (down, "mesh2grid", "grid")):
        block(f"{prefix}encoder_edges_{way}", 4)
        block(f"{prefix}processor_edges_0_{way}", 3 * width)
        for kind in ("grid", "mesh"):
            block(f"{prefix}processor_nodes_0_{kind}_nodes", width * (1 + (kind == updated)))
    block(f"{down}decoder_nodes_grid_nodes", width, state + 1)
    linear("fourier_features_mlp/~/mlp/~/linear_0", 64, 32)
    linear("fourier_features_mlp/~/mlp/~/linear_1", 32, 16)
    linear(
        "mesh_transformer/~/transformer/transformer_final_norm_conditioning/linear", 16, 2 * width
    )
    for k in range(layers):
        prefix = f"mesh_transformer/~/transformer/block_{k:02}/"
        for name in ("proj_q", "proj_k", "proj_v", "final"):
            linear(f"{prefix}mha_{name}", width, width, bias=name == "final")
        linear(f"{prefix}ffw_up", width, hidden)
        linear(f"{prefix}ffw_down", hidden, width)
        for suffix in ("", "_1"):
            linear(
                f"{prefix}block_{k:02}_norm_conditioning{suffix}/linear", 16, 2 * width, gain=0.3
            )

    task = {"input_variables": SURFACE + LAYERED + CLOCKS + STATIC, "forcing_variables": CLOCKS}
    task |= {"target_variables": [*SURFACE, RAIN, *LAYERED], "pressure_levels": levels}
    flat |= {
        f"task_config:{key}:{k}": v for key, items in task.items() for k, v in enumerate(items)
    }
    settings |= {"mesh_size": splits, "sparse_transformer_config:attention_k_hop": hops}
    settings |= {"sparse_transformer_config:num_heads": heads}
    flat |= {f"denoiser_architecture_config:{key}": value for key, value in settings.items()}
    np.savez(folder / "checkpoint.npz", **flat)
    for stem, value in (("mean", 10.0), ("stddev", 2.0), ("diffs_stddev", 0.5), ("min", 3.0)):
        stats = dict.fromkeys([*SURFACE, *STATIC, RAIN, *CLOCKS], value)
        stats |= {name: ("level", np.full(len(levels), value)) for name in LAYERED}
        xr.Dataset(stats, {"level": list(levels)}).to_netcdf(folder / f"{stem}_by_level.nc")
    return flat


def weather(step, frames=2, levels=LEVELS):
    """Random frames on a global grid of `step` degrees, with no sea temperature on land."""
    rng = np.random.default_rng(1)
    coords = {
        "time": np.datetime64("2019-03-29", "ns") + np.arange(frames) * np.timedelta64(12, "h")
    }
    coords |= {
        "level": list(levels),
        "lat": np.arange(-90.0, 91, step),
        "lon": np.arange(0.0, 360, step),
    }
    ds = xr.Dataset(coords=coords)
    for names, dims in ((SURFACE, ["time"]), (LAYERED, ["time", "level"]), (STATIC, [])):
        for name in names:
            shape = [ds.sizes[dim] for dim in (*dims, "lat", "lon")]
            ds[name] = ((*dims, "lat", "lon"), 10 + 0.5 * rng.standard_normal(shape, "f4"))
    return ds.assign(
        sea_surface_temperature=ds.sea_surface_temperature.where(ds.land_sea_mask < 10.3)
    )
