"""Members made from a single state."""
