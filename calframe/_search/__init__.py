"""Minimises a distance over the parameters."""
