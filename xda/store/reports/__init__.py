"""The reports that a store holds, and what those of a later call mean for it."""
