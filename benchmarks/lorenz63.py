"""The Lorenz-63 table of Savary, Rozet and Louppe, and their figure of skill against ensemble size.

    python benchmarks/lorenz63.py [--runs 32]

Scores follow that table: skill and spread are averaged over steps, SSR is their ratio, and the fair
CRPS is summed over the components. Finished rows are kept in the output folder.
"""

import argparse
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numba
import numpy as np
import xarray as xr
from _common import OUTPUT, cached_fit, header, row, with_error
from train_bundled import history

import xda
from xda.operators import Subsample

STEPS, ERROR, SIZES = 50, 0.25, (16, 64, 256)
LIMIT, EXACT = 65_536, "FA-APF, true system"
FORECASTS = 32_768  # of each member in that filter; with 4,096, members often come out alike
FEW = (EXACT, 16), ("FA-APF", 16), ("FA-APF", 64), ("FA-APF, interpolant", 64)
SETTINGS = {"x and z": 2, "x": 3}  # every how many components are observed
PAPER = {
    "x and z": {"BPF": (1.25, 0.32, 2.88), "EnKF": (0.72, 1.25, 1.10), "EnSF": (2.18, 0.78, 4.23)}
    | {"EnFF": (1.67, 1.25, 2.51), "FA-APF": (0.60, 1.49, 0.98)},
    "x": {"BPF": (2.38, 0.85, 4.35), "EnKF": (2.79, 1.21, 4.35), "EnSF": (3.76, 1.19, 6.32)}
    | {"EnFF": (3.67, 1.39, 5.96), "FA-APF": (1.87, 1.25, 3.05)},
}


@numba.njit(fastmath=True)
def advance(x, y, z, state):
    """One step of 0.5. Increments of ±√h have the weak order of Milstein's scheme, and are fast."""
    h, kick = np.float32(1e-3), np.float32(0.25 * np.sqrt(1e-3))
    for _ in range(500):
        for i in range(len(x)):
            s = state[i]  # xorshift
            s ^= s << np.uint64(13)
            s ^= s >> np.uint64(7)
            s ^= s << np.uint64(17)
            state[i] = s
            a, b, c = x[i], y[i], z[i]
            x[i] += h * np.float32(10) * (b - a) + (kick if s & np.uint64(1 << 20) else -kick) * a
            y[i] += (
                h * (a * (np.float32(28) - c) - b) + (kick if s & np.uint64(1 << 40) else -kick) * b
            )
            z[i] += (
                h * (a * b - np.float32(8 / 3) * c)
                + (kick if s & np.uint64(1 << 60) else -kick) * c
            )


def limit(particles, weights, generator):
    """A bootstrap filter's next particles, and 2,048 members with their mean."""
    particles = particles[:, systematic(weights, LIMIT, generator)]
    sample = particles[:, generator.permutation(LIMIT)[:2048]]
    return particles, sample + (particles.mean(1, dtype=float) - sample.mean(1))[:, None]


def fully_adapted(particles, weights, generator, members):
    """The same for FA-APF, whose weights and draws come from thousands of forecasts a member."""
    weights = weights.reshape(members, -1)
    count, ancestors = weights.shape[1], systematic(weights.sum(1), members, generator)
    sample = particles[:, [k * count + systematic(weights[k], 1, generator)[0] for k in ancestors]]
    return np.repeat(sample, count, 1), sample


def systematic(weights, count, generator):
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (np.arange(count) + generator.random()) / count * edges[-1])


def on_true_system(select, count, truth, obs, seed):
    """A particle filter that is written apart from xda."""
    generator = np.random.default_rng(seed)
    particles = np.repeat(truth.state.values[0].astype("f4")[:, None], count, 1)
    observed, kept = [list("xyz").index(c) for c in obs.values.component.values], []
    state = generator.integers(1, 2**63, count, np.uint64)
    for y in obs.values.state.values:
        particles = np.ascontiguousarray(particles)
        for k in range(0, count, 1024):
            advance(*particles[:, k : k + 1024], state[k : k + 1024])
        misfit = ((particles[observed] - y[:, None]) ** 2).sum(0) / (2 * ERROR**2)
        particles, sample = select(particles, np.exp(misfit.min() - misfit), generator)
        kept.append(sample.T)
    coords = {"time": obs.values.time, "component": truth.component}
    return xr.Dataset({"state": (("time", "member", "component"), np.array(kept))}, coords)


def evaluate(name, setting, members, runs):
    """For each run: skill, spread, CRPS, and the farthest that a member lies from (0, 0, 25)."""
    path = OUTPUT / f"lorenz63 {name} {setting} {members} {runs}.npy".replace(" ", "_")
    if path.exists():
        return np.load(path)
    system = model = xda.systems.Lorenz63()
    truths, method = system.simulate(STEPS, members=runs, seed=2026), name.lower()
    if name == "FA-APF":
        model = xda.load_model("lorenz63")
    if name == "FA-APF, interpolant":
        method, options = None, {"kind": "interpolant", "seed": 0}
        model = cached_fit("lorenz63_interpolant", lambda: history("lorenz63"), **options)
    exact = partial(fully_adapted, members=members), members * FORECASTS
    found, references = [], {"Limit": (limit, LIMIT), EXACT: exact}
    for seed in range(runs):
        truth = truths.isel(member=seed, drop=True)
        later = truth.isel(time=slice(1, None))
        obs = Subsample(component=SETTINGS[setting]).observe(later, ERROR, seed, stream=0)
        if name in references:
            run = on_true_system(*references[name], truth, obs, seed)
        else:
            ds = xda.ensemble(truth.isel(time=0), members)
            run = xda.assimilate(ds, obs, model, method=method, seed=seed, progress=False)
        scores = (run.xda.skill(truth), run.xda.spread(), 3 * run.xda.crps(truth))
        reach = np.linalg.norm(run.state.values - [0, 0, 25], axis=-1).max()
        found.append([*(float(score.state.mean()) for score in scores), reach])
    np.save(path, found)
    return np.array(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=32)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", xda.EnsembleWarning)  # BPF collapses, as the paper shows

    header("Observed", "Method", "Members", "Skill", "Over the limit", "Farthest member")
    for setting in SETTINGS:
        best = evaluate("Limit", setting, LIMIT, runs)[:, 0]
        for name, members in (("Limit", LIMIT), *FEW):
            skill, _, _, reach = evaluate(name, setting, members, runs).T
            over = with_error(1 + (skill - best) / best.mean(), 3)
            cells = with_error(skill, 2), over, f"{reach.max():.0f}"
            row(setting, name, f"{members:,}", *cells)

    header("Observed", "Method", "Skill", "paper", "SSR", "paper", "CRPS", "paper")
    for setting, published in PAPER.items():
        for name in (*published, "Limit"):
            members = LIMIT if name == "Limit" else 256
            skill, spread, crps, _ = evaluate(name, setting, members, runs).T
            ssr = spread.mean() / skill.mean()
            ours = (skill, ssr + (spread - ssr * skill) / skill.mean(), crps)
            theirs = [f"{v:.2f}" for v in published[name]] if name in published else [""] * 3
            pairs = zip((with_error(own, 2) for own in ours), theirs, strict=True)
            row(setting, name, *(cell for pair in pairs for cell in pair))

    ax = plt.figure(figsize=(6.5, 4), layout="constrained").add_subplot()
    for name in PAPER["x and z"]:
        skill = np.array([evaluate(name, "x and z", members, runs)[:, 0] for members in SIZES])
        ax.errorbar(SIZES, skill.mean(1), skill.std(1, ddof=1) / runs**0.5, marker="o", label=name)
    best = evaluate("Limit", "x and z", LIMIT, runs)[:, 0].mean()
    ax.axhline(best, color="k", ls=":", label="limit")
    ax.set(xscale="log", yscale="log", xlabel="members", ylabel="skill (RMSE)")
    ax.set_title("Lorenz-63, x and z observed")
    ax.minorticks_off()
    ax.set_xticks(SIZES, SIZES)
    ax.set_yticks([0.5, 1, 2, 4, 8], [0.5, 1, 2, 4, 8])
    ax.figure.legend(loc="outside right center", frameon=False)
    ax.figure.savefig(OUTPUT / "lorenz63.png", dpi=110)


if __name__ == "__main__":
    main()
