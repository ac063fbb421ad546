"""Parameters that vary between groups about a population value, by Laplace's method."""
