"""Standard errors, bands and tests for a fitted process."""
