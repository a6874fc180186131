"""Internal: axes, units, calendars and grids. Nothing here imports torch."""
