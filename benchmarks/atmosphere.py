"""The paper's three observing systems on the idealised globe, and two answers to weight collapse.

    python benchmarks/atmosphere.py [--seeds 3]

Scores are of the wind (u and v at both levels) in m/s and the temperature, over steps 21 to 30.
Each run's scores are kept in the output folder.
"""

import argparse
from functools import cache, partial

import numpy as np
from _common import cached, header, row, tuned, with_error

import xda
from xda.filters import FAAPF, LETKF

TUNING, BLIND = 5, 300  # the seed of a truth, and the first of some more
NETWORKS = "subsampled", "coarsened", "stations"
twin = cache(lambda seed: xda.tutorial.load(seed=seed))


def scores(network, method, seed):
    """The wind's skill in the middle third; its skill, SSR and CRPS in the last; and t's skill.

    Without a `network`, the `method` is a model that runs freely.
    """
    (ds, _, truth), options = twin(seed), {"seed": seed, "progress": False}
    if network:
        obs = xda.tutorial.observe_globe(truth.isel(time=slice(1, None)), network, seed=seed)
        run = xda.assimilate(ds, obs, method=method, **options)
    else:
        run = xda.forecast(ds, method, steps=30, **options)
    wind, true = (own[["u", "v"]].to_dataarray("part") for own in (run, truth))
    middle, late = wind[:, 10:20].xda, wind[:, 20:].xda
    found = [middle.skill(true, dim=...), late.skill(true, dim=...), late.ssr(true, dim=...)]
    found += [late.crps(true, fair=False, dim=...), run.t[20:].xda.skill(truth, dim=...)]
    return [float(score) for score in found]


def tuned_letkf(network):
    def loss(**settings):
        return scores(network, LETKF(**settings), TUNING)[3]

    radii = ["700 km", "1000 km", "1400 km", "2000 km", "2800 km", "4000 km", "5600 km"]
    choices = {"radius": radii, "inflation": [0.96, 1.0, 1.04, 1.08, 1.15], "relaxation": [0, 0.3]}
    return LETKF(**tuned(f"globe {network}", loss, **choices), vertical=None)


def rows():
    yield "The emulator's free forecast", None, "atmosphere"
    yield "The simulator's", None, xda.systems.Atmosphere()
    for network in NETWORKS:
        yield "FA-APF", network, FAAPF()
        letkf = tuned_letkf(network)
        yield f"LETKF, {letkf.radius}, {letkf.inflation}, {letkf.relaxation}", network, letkf
    yield '`ancestors="resample"`', NETWORKS[0], FAAPF(ancestors="resample")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(BLIND, BLIND + parser.parse_args().seeds)
    header("Observations", "Method", "Wind, steps 11 to 20", "Wind", "SSR", "CRPS", "Temperature")
    for title, *case in rows():
        found = [cached(f"globe {title} {case[0]} {k}", partial(scores, *case, k)) for k in seeds]
        row(case[0], title, *(with_error(values, 2) for values in np.transpose(found)))


if __name__ == "__main__":
    main()
