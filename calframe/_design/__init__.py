"""Chooses simulator runs where θ is plausible, and fits the emulator there."""
