"""The laws' likelihoods, written out with SciPy, and reports that put each to the test."""

import numpy as np
from scipy import stats

from xda.errors import Censored, Exceeds, Relative, StudentT

PRIOR = 2.0, 1.0  # the mean and the standard deviation that the reports are chosen for

# By name: the law, a report, and its likelihood as a function of the true value.
CASES = {
    "t near": (StudentT(0.5), 3.0, lambda h: stats.t.pdf(3, 4, h, 0.5)),
    "t far": (StudentT(0.5), 9.0, lambda h: stats.t.pdf(9, 4, h, 0.5)),
    "cauchy": (StudentT(0.3, 1), 1.0, lambda h: stats.cauchy.pdf(1, h, 0.3)),
    "relative": (Relative(0.3, 0.2), 4.0, lambda h: stats.norm.pdf(4, h, np.hypot(0.2, 0.3 * h))),
    "relative low": (
        Relative(0.3, 0.2),
        0.5,
        lambda h: stats.norm.pdf(0.5, h, np.hypot(0.2, 0.3 * h)),
    ),
    "below": (Censored(0.3, below=1.5), 0.0, lambda h: stats.norm.cdf(1.5, h, 0.3)),
    "above": (Censored(0.3, 0, 3), 3.0, lambda h: stats.norm.sf(3, h, 0.3)),
    "between": (Censored(0.5, 0, 3), 2.9, lambda h: stats.norm.pdf(2.9, h, 0.5)),
    "nested": (
        Censored(StudentT(Relative(0.2, 0.1)), above=2.5),
        2.5,
        lambda h: stats.t.sf(2.5, 4, h, np.hypot(0.1, 0.2 * h)),
    ),
    "yes": (Exceeds(2.5), 1.0, lambda h: np.where(h > 2.5, 0.99, 0.01)),
    "no": (Exceeds(2.5, wrong=0), 0.0, lambda h: 1.0 * (h <= 2.5)),
    "doubtful": (Exceeds(2, wrong=0.2), 1.0, lambda h: np.where(h > 2, 0.8, 0.2)),
}


def quadrature(likelihood, mean=PRIOR[0], std=PRIOR[1], link=lambda x: x):
    """The posterior's mean and standard deviation, for a prior that is the link of a Gaussian."""
    latent = np.linspace(mean - 9 * std, mean + 9 * std, 200_000)
    x = link(latent)
    weights = stats.norm.pdf(latent, mean, std) * likelihood(x)
    centre = np.average(x, weights=weights)
    return centre, np.sqrt(np.average((x - centre) ** 2, weights=weights))
