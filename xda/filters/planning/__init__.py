"""What is measured before a run, and the plan that follows from it."""
