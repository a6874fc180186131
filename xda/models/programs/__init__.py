"""Models that are programs on disk."""
