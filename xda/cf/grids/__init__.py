"""Horizontal grids, and positions and distances on them."""
