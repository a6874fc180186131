"""The paper's recipe on azula, and DAPPER's Lorenz-96, set up for `speed.py`."""

import subprocess
from dataclasses import fields, replace

import torch
from azula.denoise import Denoiser, DiracPosterior
from azula.guidance.mmps import MMPSDenoiser
from azula.linalg.covariance import IsotropicCovariance
from azula.sample import DDIMSampler

from xda.filters import FAAPF, Proposal


def schedule(t):
    """The paper's: α = 1, and EDM's σ from 10⁻³ to 10³ with ρ = 7."""
    low, high = 1e-3 ** (1 / 7), 1e3 ** (1 / 7)
    return torch.ones_like(t), (low + t * (high - low)) ** 7


class Wrapped(Denoiser):
    """One of xda's transitions as an azula denoiser of flat vectors."""

    def __init__(self, transition):
        super().__init__()
        self.transition = transition
        self.schedule = schedule

    def forward(self, x_t, t):
        transition = self.transition
        sigma = float(schedule(t)[1])
        clean = transition.denoiser(x_t.view(transition.mean.shape), sigma, transition.condition)
        return DiracPosterior(clean.flatten(1))


def azula_mmps(transition, obs, iterations):
    """azula's MMPS for observations that are linear in a state laid out as the model's."""
    matrix, scale = obs.network.frames[0].map, transition.scale.expand_as(transition.mean[0])
    weights = (matrix.weights(torch.float64) * scale.flatten()[matrix.columns]).float()
    weights = weights / torch.from_numpy(obs.network.error).float()[matrix.rows]

    def operator(z):
        return z.new_zeros(len(z), matrix.shape[0]).index_add(
            1, matrix.rows, z[:, matrix.columns] * weights
        )

    y = obs.residual(transition.mean.flatten(1)).float()
    return MMPSDenoiser(
        Wrapped(transition),
        y,
        operator,
        IsotropicCovariance(torch.tensor(1.0)),
        iterations=iterations,
    )


class AzulaProposal(Proposal):
    """Draws by azula's DDIM and MMPS in the place of xda's."""

    def sample(self, transition, obs, step, noise):
        guided = azula_mmps(transition, obs, self.iterations)
        start = 1e3 * noise.like(transition.mean).float().flatten(1)
        z = DDIMSampler(guided, steps=self.steps, silent=True)(start)
        return step.dynamics.to_state(transition.state(z.view(transition.mean.shape)))


def with_proposal(method, kind):
    """The FA-APF `method`, whose proposal keeps its settings but is of another class."""

    class Changed(FAAPF):
        def parts(self, situation):
            parts = super().parts(situation)
            return replace(parts, proposal=kind(**_settings(parts.proposal)))

    return Changed(**_settings(method))


def _settings(instance):
    return {field.name: getattr(instance, field.name) for field in fields(instance) if field.init}


def azula_recipe(steps):
    """`FAAPF.paper` on azula."""
    return with_proposal(FAAPF.paper(steps), AzulaProposal)


_DAPPER = """
import time
import dapper as dpr, dapper.da_methods as da, dapper.tools.progressbar as bar
from dapper.mods.Lorenz96.sakov2008 import HMM
bar.disable_progbar = True
dpr.set_seed(1)
HMM.tseq.Ko = 999
truth, obs = HMM.simulate()
for method in (da.EnKF("PertObs", N=40, infl=1.06), da.LETKF(N=7, rot=True, infl=1.04, loc_rad=4)):
    start = time.perf_counter()
    method.assimilate(HMM, truth, obs, liveplots=False)
    seconds = time.perf_counter() - start
    method.stats.average_in_time()
    print("result", seconds, method.avrgs.err.rms.a.val)
"""


def dapper(python):
    """Seconds and RMSE of DAPPER's EnKF and LETKF, run by the Python of its own environment."""
    out = subprocess.run([python, "-c", _DAPPER], capture_output=True, text=True, check=True).stdout
    return [
        tuple(map(float, line.split()[1:]))
        for line in out.splitlines()
        if line.startswith("result")
    ]
