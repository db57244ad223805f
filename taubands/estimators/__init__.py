"""One folder for each estimator. `protocol.py` says what one offers, and `table.py` lists them."""
