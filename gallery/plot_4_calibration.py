"""
Which filter can I trust?
=========================

Three filters and a smoother on stochastic Lorenz-63, with only x observed. A good
ensemble has a low error, a spread to match, a flat rank histogram and coverage along
the diagonal.
"""

import matplotlib.pyplot as plt
import xda
from xda.filters import FAAPF

ds, _, truth = xda.tutorial.load("lorenz63", steps=80)
obs = xda.operators.Subsample(component=3).observe(truth, error=0.25, seed=0)
methods = {"FA-APF": "faapf", "FA-APF, lag 2": FAAPF(lag=2)}
methods |= {"EnKF": "enkf", "FlowDAS": "flowdas"}
runs = {}
for name, method in methods.items():
    run = runs[name] = xda.assimilate(ds, obs, method=method, seed=0)
    skill, ssr = run.xda.skill(truth, dim=...), run.xda.ssr(truth, dim=...)
    print(f"{name:14} RMSE {skill.state:.2f}, SSR {ssr.state:.2f}")

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
xda.plot.rank_histogram(runs, truth, bins=13, ax=axes[0, 0])
xda.plot.coverage(runs, truth, ax=axes[0, 1])
xda.plot.ess({"FA-APF": runs["FA-APF"]}, ax=axes[1, 0])

# The last observation should be likelier under the posterior than under the forecast.
forecast = xda.forecast(runs["FA-APF"].isel(time=-2), steps=1, seed=0)
xda.plot.predictive_check(
    {"posterior": runs["FA-APF"], "forecast": forecast},
    at={"component": "x"},
    value=obs.values.state[-1].item(),
    error=0.25,
    ax=axes[1, 1],
)
plt.show()
