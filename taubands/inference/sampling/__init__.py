"""Sampling designs: how the rows depend on each other. `units.py` has their common interface."""
