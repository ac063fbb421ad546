"""Tests of the residuals against their noise model."""
