"""Errors, files, limits and options."""
