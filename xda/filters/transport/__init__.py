"""Filters that carry forecast members along a flow or a diffusion."""
