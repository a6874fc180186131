"""Priors without time: the distribution of the snapshots in an archive."""
