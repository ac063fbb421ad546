"""Intervals, posteriors and predictions."""
