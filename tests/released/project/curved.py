"""A simulator for sequential designs. Editing this voids the samples."""


def curved(position, slope, power):
    return slope * position**power
