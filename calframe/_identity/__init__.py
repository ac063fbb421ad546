"""Decides whether a simulator is still the same: its fingerprint, its reading, its project."""
