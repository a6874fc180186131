"""From a history to a model, and its file."""
