"""Calls the simulator, and records its runs."""
