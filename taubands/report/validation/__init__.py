"""Scoring predictions on rows that a fit did not see: the splits, the sums and the report."""
