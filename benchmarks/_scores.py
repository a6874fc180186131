"""The scores of one long run, by time, and their table."""

import numpy as np
from _common import header, row, with_error

SPANS = 5  # of a run, which are long enough to count as independent


def by_time(run, truth, time, dims):
    """RMSE, CRPS and spread over `dims`, as lists by score, variable and `time`."""
    found = {}
    for k in range(run.sizes[time]):  # one at a time, to save memory
        own = run.isel({time: k}).xda
        scores = {"rmse": own.rmse(truth, dim=dims)}
        if run.sizes["member"] > 1:
            scores |= {
                "crps": own.crps(truth, fair=False, dim=dims),
                "spread": own.spread(dim=dims),
            }
        for score, values in scores.items():
            for name, value in values.items():
                found.setdefault(score, {}).setdefault(name, []).append(float(value))
    return found


def log_mean(values):
    """What tuning lowers: of one score, the mean logarithm of the variables' means."""
    return np.mean([np.log(np.mean(own)) for own in values.values()])


def table(title, methods, shown):
    """The scores of some `methods`. `shown` gives each variable's units, factor and digits."""
    header(title, "Method", *(f"{name} ({own[0]})" for name, own in shown.items()))
    for score in ("crps", "rmse", "spread"):
        for method, found in methods.items():
            if score in found:
                cells = (_cell(found, score, name, *own[1:]) for name, own in shown.items())
                row("SSR" if score == "spread" else score.upper(), method, *cells)


def _cell(found, score, name, factor, digits):
    values = np.array(found[score][name])
    if score == "spread":
        return f"{np.linalg.norm(values) / np.linalg.norm(found['rmse'][name]):.2f}"
    return with_error([factor * span.mean() for span in np.array_split(values, SPANS)], digits)
