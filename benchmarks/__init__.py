"""Timings and long simulations. Run each with `python -m benchmarks.NAME`."""
