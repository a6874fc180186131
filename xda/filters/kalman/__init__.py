"""Ensemble Kalman filters, and their localisation."""
