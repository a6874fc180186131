"""How well members of rain agree with a radar, and whether they look like it."""

import numpy as np
import pandas as pd
import xarray as xr
from _common import header, row

import xda  # noqa: F401, for the accessor

DRY = 0.1  # mm
HEAVY = 2.0
WINDOW = 9  # cells a side, of the fractions skill score
BANDS = {"2-4 km": (2, 4), "4-16 km": (4, 16)}  # of wavelengths
EDGES = np.append(0, np.geomspace(0.01, 100, 400))  # of a histogram


def look(fields):
    """Of fields (..., y, x): the histogram, and the power of the rain's root in each band."""
    known = fields[np.isfinite(fields)]
    shape = fields.shape[-2:]
    window = np.outer(*map(np.hanning, shape))
    power = np.abs(np.fft.fft2(window * np.sqrt(np.nan_to_num(fields)))) ** 2
    waves = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1]))
    bands = [(1 / long < waves) & (waves <= 1 / short) for short, long in BANDS.values()]
    return {
        "dry": float(np.mean(known < DRY)),
        "least": float(known.min()),
        "histogram": (np.histogram(known, EDGES)[0] / known.size).tolist(),
        "power": [float(power[..., band].mean()) for band in bands],
    }


def scores_of(members, truth):
    """Those of one field, for members (member, y, x)."""
    members = np.where(np.isnan(truth), np.nan, members)
    coords = {"y": np.arange(truth.shape[0]), "x": np.arange(truth.shape[1])}
    ensemble = xr.DataArray(members, coords, ("member", "y", "x"), "tp").xda
    true = xr.DataArray(truth, coords, ("y", "x"), "tp")
    count = len(members)
    errors = (members.mean(0) - truth) ** 2
    return {
        "crps": float(ensemble.crps(true, fair=False, dim=...)),
        "heavy": float(ensemble.twcrps(true, HEAVY, fair=False, dim=...)),
        "fss": float(ensemble.fss(true, HEAVY, WINDOW)),
        "square": float(np.nanmean(errors)),
        "variance": float(np.nanmean(members.var(0))) * (count + 1) / max(count - 1, 1),
        "members": look(members),
        "truth": look(truth),
    }


def clustered(values, groups):
    """The mean, and its standard error if the `groups` are independent of each other."""
    sums = pd.Series(values - np.mean(values)).groupby(np.asarray(groups)).sum()
    return np.mean(values), np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1)) / len(values)


def _looks(cases, key):
    looks = [case[key] for case in cases]
    below = np.mean([entry["histogram"] for entry in looks], 0).cumsum()
    dry = np.mean([entry["dry"] for entry in looks])
    # The geometric mean, or the wettest fields would be all that counts.
    ratios = [np.divide(case[key]["power"], case["truth"]["power"]) for case in cases]
    power = np.exp(np.mean(np.log(np.clip(ratios, 1e-3, 1e3)), 0))
    assert min(entry["least"] for entry in looks) >= 0
    return f"{dry:.2f}", f"{np.interp(0.99, below, EDGES[1:]):.1f}", *(f"{p:.2f}" for p in power)


def table(title, results, groups):
    """Each method's cases, beside those of the first."""
    titles = "CRPS", "Change (%)", "RMSE", "SSR", f"CRPS above {HEAVY:g} mm", "FSS"
    header(title, *titles, "Dry", "99th percentile", *(f"Power, {band}" for band in BANDS))
    first = next(iter(results.values()))
    row("The radar", *[""] * len(titles), *_looks(first, "truth"))
    base = np.array([case["crps"] for case in first])
    for method, cases in results.items():
        scores = pd.DataFrame(cases)
        crps, error = clustered(scores["crps"].to_numpy(), groups)
        ratio = crps / base.mean()
        doubt = clustered(scores["crps"].to_numpy() - ratio * base, groups)[1] / base.mean()
        rmse = np.sqrt(scores["square"].mean())
        spread = np.sqrt(scores["variance"].mean())
        row(
            method,
            f"{crps:.3f} ± {error:.3f}",
            f"{100 * (ratio - 1):+.1f} ± {100 * doubt:.1f}" if cases is not first else "",
            f"{rmse:.3f}",
            f"{spread / rmse:.2f}" if spread else "",
            f"{scores['heavy'].mean():.4f}",
            f"{scores['fss'].mean():.2f}",
            *_looks(cases, "members"),
        )
