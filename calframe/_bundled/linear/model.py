"""The truth and the simulator of study.yaml, from Plumlee (2017)."""

import numpy as np


def truth(x: np.ndarray) -> np.ndarray:
    """The real response, which no slope reproduces."""
    return 4 * x[:, 0] + x[:, 0] * np.sin(5 * x[:, 0])


def line(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """A line through the origin."""
    return theta[0] * x[:, 0]
