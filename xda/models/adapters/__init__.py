"""Models made of a user's own code."""
