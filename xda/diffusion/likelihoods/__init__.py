"""Likelihoods that are not Gaussian, and the Gaussians that can take their place."""
