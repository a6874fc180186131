"""Filters that steer a model's denoiser."""
