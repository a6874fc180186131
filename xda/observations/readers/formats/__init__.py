"""The formats of observing systems and forecast centres."""
