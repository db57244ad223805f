"""What is asked of a fit, one folder for each question. `protocol.py` says what an analysis offers."""
