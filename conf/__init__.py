"""Hydra configuration: the study defaults and one folder per component group."""
