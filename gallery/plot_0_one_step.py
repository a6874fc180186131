"""
What happens in one step of the filter?
=======================================

Six members of a single value, with a Gaussian model, so that every stage has a closed
form. :doc:`../explanation/how-it-works` explains the three panels.
"""

import matplotlib.pyplot as plt
import numpy as np

today = np.array([-2.2, -1.3, -0.5, 0.3, 1.1, 2.0])
forecast = 0.9 * today + 0.2  # each member's mean for tomorrow
noise, report, error = 0.6, 1.5, 0.25

weights = np.exp(-0.5 * (report - forecast) ** 2 / (noise**2 + error**2))
weights /= weights.sum()
chosen = np.searchsorted(weights.cumsum(), (np.arange(6) + 0.5) / 6)
gain = noise**2 / (noise**2 + error**2)
draws = forecast[chosen] + gain * (report - forecast[chosen])
draws += np.sqrt(gain) * error * np.random.default_rng(3).normal(size=6)

figure, axes = plt.subplots(1, 3, figsize=(10, 4), sharey=True, layout="constrained")
titles = (
    "1. Forecast\nEach member has a range of futures",
    "2. Look ahead\nThe report favours some members",
    "3. Guided draw\nTheir futures are steered toward it",
)
for ax, title in zip(axes, titles, strict=True):
    ax.errorbar(1.1, report, 2 * error, fmt="s", color="C3", capsize=4)
    ax.text(1.1, report + 2.5 * error, "report", color="C3", ha="center")
    ax.set(xticks=[0, 1], xticklabels=["today", "tomorrow"], xlim=(-0.25, 1.3))
    ax.set(yticks=[], title=title)
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("the state, such as the pressure at one place")

time = np.linspace(0, 1, 50)
for start, end, weight in zip(today, forecast, weights, strict=True):
    path, width = start + (end - start) * time, noise * np.sqrt(time)
    for ax, share in zip(axes, (1 / 6, weight), strict=False):
        ax.fill_between(time, path - width, path + width, alpha=share, lw=0, color="C0")
        ax.plot(time, path, "C0", lw=0.8, alpha=min(0.15 + 5 * share, 1))
        ax.scatter(0, start, 5 + 500 * share, "C0")
for k, count in enumerate(np.bincount(chosen, minlength=6)):
    axes[2].scatter(0, today[k], 90, "C0" if count else "0.8", "o" if count else "x")
    axes[2].text(-0.07, today[k], f"{count} ×" * bool(count), ha="right", va="center")
axes[2].plot([0, 1], [today[chosen], draws], "C0-o", lw=1.2, markersize=4)
axes[2].text(1, draws.min() - 0.5, "analysis", color="C0", ha="center")
plt.show()
