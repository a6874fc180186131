"""Internal: the one time loop, what feeds it and what it returns."""
