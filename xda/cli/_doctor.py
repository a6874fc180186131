"""`xda doctor`: what is installed, and whether a device computes what the CPU does."""

import platform
import re
import time
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata

import numpy as np
import torch
import xarray as xr

import xda
from xda.bridge import choose_device, free_memory, product_rounding
from xda.filters import FAAPF, Filter, Forecast, Particles, Step
from xda.operators import ObsSpace

_CORE = ("torch", "xarray", "numpy", "scipy", "pandas", "dask", "cartopy")
_EXTRAS = ("zarr", "cluster", "grib", "bufr", "excel")
_SAME = 0.05  # of the CPU's spread: how far a result with the CPU's noise may lie from the CPU's
_ALIKE = 0.3  # the same for the spread of a result with other noise


class _WithHostNoise(FAAPF):
    """The default filter, with the same draws on any device."""

    def forecast(self, particles: Particles, step: Step) -> Forecast:
        return super().forecast(particles, _with_host_noise(step))

    def analyse(self, forecast: Forecast, obs: ObsSpace | None, step: Step) -> Particles:
        return super().analyse(forecast, obs, _with_host_noise(step))


def _with_host_noise(step: Step) -> Step:
    return replace(step, noise=replace(step.noise, on_host=True))


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def describe() -> None:
    """Print versions, extras and devices."""
    print(f"xda {xda.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {_version(name)}" for name in _CORE), end="\n\nExtras\n")
    needs = (metadata.requires("xda") or []) if _version("xda") else []
    for extra in _EXTRAS:
        names = [re.split(r"[^\w.-]", need)[0] for need in needs if f'extra == "{extra}"' in need]
        missing = ", ".join(name for name in names if not _version(name))
        present = ", ".join(f"{name} {_version(name)}" for name in names)
        print(f"  {extra}: " + (f"lacks {missing}" if missing else present))
    devices = {"cpu": f"{torch.get_num_threads()} threads"}
    for k in range(torch.cuda.device_count()):
        devices[f"cuda:{k}"] = torch.cuda.get_device_name(k)
    print("\nDevices")
    for device, name in devices.items():
        try:
            state = f"{free_memory(torch.device(device)) / 1e9:.1f} GB free"
        except RuntimeError as error:  # it is full, or another's alone
            state = f"not at hand ({str(error).splitlines()[0]})"
        print(f"  {device}: {name}, {state}")
    if torch.backends.mps.is_available():
        print("  mps: not used, as it has no float64")
    if torch.version.cuda is None:
        print("  This build of torch has no CUDA.")


def examine(name: str | None) -> None:
    """Run a small case on a device and on the CPU, and raise unless they agree."""
    device = choose_device(name)
    ds, obs, _ = xda.tutorial.load(members=8, steps=1, seed=0)
    prior = xda.forecast(ds, steps=1, seed=0, device="cpu", progress=False).drop_attrs(deep=False)

    def apart(ours: xr.Dataset, theirs: xr.Dataset) -> float:
        return _rms(ours.t - theirs.t) / _rms(theirs.t.std("member"))

    def spreads_apart(ours: xr.Dataset, theirs: xr.Dataset) -> float:
        return abs(_rms(ours.t.std("member")) / _rms(theirs.t.std("member")) - 1)

    checks: dict[str, tuple[xr.Dataset, Filter | str, Callable[..., float], float]] = {
        "LETKF": (prior, "letkf", apart, _SAME),
        "FA-APF, with the CPU's noise": (ds, _WithHostNoise(steps=2), apart, _SAME),
        "FA-APF's spread, with its own noise": (ds, FAAPF(steps=2), spreads_apart, _ALIKE),
    }
    print(f"\n{device} against the CPU; its products round to {product_rounding(device):.0e}")
    failed = []
    for title, (members, method, distance, limit) in checks.items():
        runs = []
        seconds = []
        for where in (device, torch.device("cpu")):
            start = time.perf_counter()
            runs.append(
                xda.assimilate(members, obs, method=method, seed=0, device=where, progress=False)
            )
            seconds.append(time.perf_counter() - start)
        gap = distance(*runs)
        if not gap <= limit:
            failed.append(title)
        print(
            f"  {title}: {'ok' if gap <= limit else 'WRONG'}, apart by {gap:.1e} of the "
            f"spread, in {seconds[0]:.1f} s against {seconds[1]:.1f} s"
        )
    if failed:
        raise RuntimeError(f"{device} does not give what the CPU gives: use device='cpu'")


def _rms(values: xr.DataArray) -> float:
    return float(np.sqrt((values.values**2).mean()))
