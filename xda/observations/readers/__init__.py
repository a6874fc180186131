"""From files and DataFrames to `Observations`."""
