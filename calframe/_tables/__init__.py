"""Reads files into columns."""
