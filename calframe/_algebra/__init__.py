"""Covariances, and the linear Gaussian model that every method here reduces to near a θ."""
