"""Internal: scores, and departures from observations. `ds.xda` is their front."""
