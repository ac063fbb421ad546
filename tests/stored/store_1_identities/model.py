"""Release 0.1.0 stored three runs of each in runs.sqlite. Editing this voids them."""

from pathlib import Path

calls = []


def counting(x, theta):
    calls.append(theta)
    return theta[0] * x[:, 0]


def importing(x, theta):
    import factors

    return factors.C * theta[0] * x[:, 0]


def reading(x, theta):
    return float(Path(__file__).with_name("c.txt").read_text()) * theta[0] * x[:, 0]


class Tank:
    def __init__(self, level):
        self.level = level

    def __call__(self, x, theta):
        self.level += 0
        return self.level * theta[0] * x[:, 0]


tank = Tank(level=1.0)
