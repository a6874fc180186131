"""Internal: Dataset to tensor and back."""
