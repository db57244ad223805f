"""One engine from any estimator's scores or refits to errors, bands, tests and warnings. See `engine.py`."""
