"""Roots of covariances, and normal draws."""

import math

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from calframe._base.arrays import Array


def root(covariance: Array) -> Array:
    """The symmetric square root, which unlike a pivoted factor is continuous in the matrix."""
    top = covariance.diagonal().max(initial=0)
    if not top > 0:
        return np.zeros_like(covariance)
    factor, order, rank, _ = lapack.dpstrf(covariance / top, lower=1, tol=1e-11)
    columns = np.tril(factor[:, :rank])[np.argsort(order)]
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return math.sqrt(top) * (left * singular) @ left.T


def scaled_root(covariance: Array) -> Array:
    """M with MᵀM the covariance, for variables in different units."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sd = np.where(sd > 0, sd, 1.0)
    return root(covariance / np.outer(sd, sd)) * sd


def stratified_normals(count: int, width: int, rng: np.random.Generator) -> Array:
    """Normal draws whose every column holds evenly spaced quantiles."""
    ranks = rng.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T
    return ndtri((ranks + 0.5) / count)


def correlation_of(covariance: Array) -> Array:
    """A quantity that does not vary is uncorrelated with the others."""
    covariance = np.atleast_2d(covariance)
    sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    correlation = np.clip(covariance / sd / sd[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
