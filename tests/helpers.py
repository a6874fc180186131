"""Small states, and linear-Gaussian systems with their exact answers."""

import numpy as np
import torch
import xarray as xr

import xda

T0 = np.datetime64("2020-01-01T00", "ns")
HOUR = np.timedelta64(1, "h")
FILTERS = ["faapf", "flowdas", "bpf", "enkf", "letkf", "ensf", "enff"]


def globe(members=12, seed=0, step=20):
    """A smooth temperature ensemble of about 280 ± 2 K on a global grid."""
    lat, lon = np.arange(-90 + step / 2, 90, step), np.arange(0.0, 360, step)
    phi, lam = np.radians(lat)[:, None], np.radians(lon)
    x, y, z = np.broadcast_arrays(np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi))
    modes = np.array([x, y, z, 2 * x * y, 2 * y * z, 2 * x * z, x * x - y * y, x**0])
    values = 280 + np.tensordot(np.random.default_rng(seed).normal(size=(members, 8)), modes, 1)
    coords = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.Dataset(
        {"t": (("member", "lat", "lon"), values, {"units": "K"})}, coords | {"time": T0}
    )


def reports(lon, lat, values, units="K", time=T0, name="t", **coords):
    """Station values at one time."""
    places = {"lon": ("station", np.array(lon, float)), "lat": ("station", np.array(lat, float))}
    return xr.Dataset(
        {name: ("station", np.array(values, float), {"units": units})},
        places | {"time": time} | coords,
    )


def scalar(members, mean=0.0, std=1.0, **attrs):
    """One variable whose sample mean and standard deviation are exactly as given."""
    x = np.random.default_rng(0).normal(size=members)
    return xr.Dataset(
        {"a": ("member", mean + std * (x - x.mean()) / x.std(ddof=1), attrs)}, {"time": 0.0}
    )


def still(template, dt="6h", **options):
    """The model in which nothing changes."""
    return xda.models.from_function(lambda ds: ds, template, dt, **options)


class Linear:
    """x′ = A x + N(0, Q), observed at every `stride`-th variable."""

    def __init__(self, size, stride=2, error=0.5, correlated=False):
        rng = np.random.default_rng(size)
        self.size, self.error, self.sites = size, error, np.arange(0, size, stride)
        self.A = 0.9 * np.linalg.qr(rng.normal(size=(size, size)))[0]
        gaps = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        self.Q = 0.49 * (0.7**gaps if correlated else np.eye(size))
        self.H = np.eye(size)[self.sites]
        self.template = xr.Dataset(
            {"a": ("site", np.zeros(size))}, {"site": np.arange(size), "time": 0.0}
        )

    def function(self):
        def step(ds):
            return ds.copy(data={"a": ds.a.values @ self.A.T})

        return xda.models.from_function(step, self.template, 1.0, noise=0.7)

    def denoiser(self):
        """The same model, known to xda only by its exact denoiser."""
        return xda.models.from_denoiser(self.network(), self.template, 1.0)

    def network(self):
        values, vectors, matrix = (
            torch.tensor(a).float() for a in (*np.linalg.eigh(self.Q), self.A)
        )

        def denoise(noisy, sigma, previous):
            mean = previous @ matrix.T
            return (
                mean
                + ((noisy - mean) @ vectors * values / (values + sigma[:, None] ** 2)) @ vectors.T
            )

        return denoise

    def simulate(self, steps, seed=1):
        rng, root, x = (
            np.random.default_rng(seed),
            np.linalg.cholesky(self.Q),
            [np.zeros(self.size)],
        )
        for _ in range(steps):
            x.append(self.A @ x[-1] + root @ rng.normal(size=self.size))
        return xr.Dataset(
            {"a": (("time", "site"), x)},
            {"time": np.arange(steps + 1.0), "site": self.template.site.values},
        )

    def observe(self, steps):
        truth = self.simulate(steps).isel(time=slice(1, None), site=self.sites)
        noise = self.error * np.random.default_rng(2).normal(size=truth.a.shape)
        return xda.Observations(truth + noise, error=self.error)

    def start(self, members):
        return xda.ensemble(self.template, members)

    def kalman(self, obs, lag=0):
        """Means and covariances at each step, given the observations up to `lag` steps later."""
        mean, cov, priors, posteriors = np.zeros(self.size), np.zeros_like(self.Q), [], []
        for y in obs.values.a.values:
            mean, cov = self.A @ mean, self.A @ cov @ self.A.T + self.Q
            priors.append((mean, cov))
            h = self.H[np.isfinite(y)]
            gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + self.error**2 * np.eye(len(h)))
            mean, cov = mean + gain @ (y[np.isfinite(y)] - h @ mean), cov - gain @ h @ cov
            posteriors.append((mean, cov))
        out = []
        for k in range(len(priors)):  # Rauch, Tung and Striebel's backward pass
            last = min(k + lag, len(priors) - 1)
            mean, cov = posteriors[last]
            for j in range(last - 1, k - 1, -1):
                (m, p), (m_next, p_next) = posteriors[j], priors[j + 1]
                gain = p @ self.A.T @ np.linalg.inv(p_next)
                mean, cov = m + gain @ (mean - m_next), p + gain @ (cov - p_next) @ gain.T
            out.append((mean, cov))
        return tuple(map(np.array, zip(*out, strict=True)))


def moment_errors(run, means, covs):
    """RMS errors of the means and covariances, in standard errors of independent members."""
    x, std = run.a.values, np.sqrt(np.einsum("tii->ti", covs))
    count, anomalies = x.shape[1], x - x.mean(1, keepdims=True)
    sample = anomalies.transpose(0, 2, 1) @ anomalies / (count - 1)
    scale = np.sqrt(((std[:, :, None] * std[:, None]) ** 2 + covs**2) / count)
    return tuple(
        np.sqrt(np.mean(e**2))
        for e in ((x.mean(1) - means) / std * count**0.5, (sample - covs) / scale)
    )


def flat(time=T0, scatter=(-1.0, 0.0, 1.0), static=(), **fields):
    """Members that are `value + scatter` everywhere on a small grid; a field is (value, attrs)."""
    coords = {"lat": [40.0, 41.0, 42.0], "lon": [0.0, 1.0, 2.0], "time": time}
    ds = xr.Dataset(coords=coords)
    for name, (value, attrs) in fields.items():
        attrs = {"units": attrs} if isinstance(attrs, str) else attrs
        field = xr.DataArray(np.full((3, 3), float(value)), dims=("lat", "lon"))
        members = (
            field if name in static else xr.DataArray(np.array(scatter), dims="member") + field
        )
        ds[name] = members.assign_attrs(attrs)
    return ds


def station(error=1, lon=1.0, lat=41.0, time=T0, labels=None, options=None, **values):
    """One station's reports, each (value, attrs); `labels` are further coordinates."""
    ds = xr.Dataset(coords={"lon": ("station", [lon]), "lat": ("station", [lat]), "time": time})
    for name, (value, attrs) in {**values, **(labels or {})}.items():
        ds[name] = ("station", [value], {"units": attrs} if isinstance(attrs, str) else attrs)
    return xda.Observations(ds.set_coords(list(labels or ())), error=error, **options or {})


def expected(ds, obs):
    """What the ensemble's mean gives for each report."""
    table = ds.xda.departures(obs)
    return (table["value"] - table["analysis_departure"]).to_numpy()


def twin(steps, members=7, system=None, every=1, stride=1, error=1.0, seed=0):
    """Members near a truth of Lorenz-96, its reports, the system, and the truth at those."""
    system = system or xda.systems.Lorenz96()
    truth = system.simulate(steps, seed=seed)
    ds = xda.ensemble(truth.isel(time=0), members)
    ds["state"] += 0.1 * np.random.default_rng(seed).normal(size=ds.state.shape)
    truth = truth.isel(time=slice(every, None, every))
    return (
        ds,
        xda.operators.Subsample(x=stride).observe(truth, error, seed, stream=0),
        system,
        truth,
    )


def late(run, truth):
    """RMSE and SSR over the second half."""
    truth = truth.isel(time=slice(truth.sizes["time"] // 2, None))
    own = run.sel(time=truth.time, method="nearest").xda
    return float(own.skill(truth).state.mean()), float(own.ssr(truth, dim=...).state)
