"""The confidence interval of a mean over times that are correlated."""

import numpy as np
from scipy import fft, special

FEWEST_TIMES = 4
_CONFIDENCE = 0.95
_MOST_PERSISTENCE = 0.97  # from one step to the next; with more, a short series has no mean
# The degrees of freedom are at most this many per n^(2/3), and one for so many correlation times.
# Both were chosen by the coverage of simulated autoregressions, with and without white noise.
_FREEDOM = 0.4
_CORRELATION_TIMES = 6


def margin_of_mean(series: np.ndarray) -> float:
    """Half the width of the 95% interval of a series' mean; NaN for too few times.

    The variance of a mean is the spectrum at frequency 0, divided by the length. That is estimated
    by the mean square of the ν slowest cosines in the series, which gives Student's t with ν
    degrees of freedom. Each cosine is first corrected for how far the spectrum of a first-order
    autoregression has fallen at its frequency.
    """
    count = len(series)
    if count < FEWEST_TIMES:
        return np.nan
    anomalies = series - series.mean()
    if not anomalies.any():
        return 0.0
    correlations = np.correlate(anomalies, anomalies, "full")[count - 1 :] / (anomalies @ anomalies)
    independent = count / (_CORRELATION_TIMES * _correlation_time(correlations))
    freedom = max(round(min(_FREEDOM * count ** (2 / 3), independent)), 2)

    bias = (1 + 4 * correlations[1]) / count  # by which a short sample's correlation is too low
    persistence = np.clip(correlations[1] + bias, 0, _MOST_PERSISTENCE)
    frequencies = np.pi * np.arange(1, freedom + 1) / count
    fall = (1 - 2 * persistence * np.cos(frequencies) + persistence**2) / (1 - persistence) ** 2
    cosines = fft.dct(anomalies, norm="ortho")[1 : freedom + 1]
    variance = np.mean(cosines**2 * fall) / count
    return float(special.stdtrit(freedom, (1 + _CONFIDENCE) / 2) * np.sqrt(variance))


def _correlation_time(correlations: np.ndarray) -> float:
    """The sum of the correlations at all lags, both ways, while their pairs are positive."""
    pairs = correlations[: len(correlations) // 2 * 2].reshape(-1, 2).sum(1)
    initial = np.logical_and.accumulate(pairs > 0)
    return max(2 * float(pairs[initial].sum()) - 1, 1.0)
