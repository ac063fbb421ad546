"""Carries the errors of reality and of the emulator onto θ."""
