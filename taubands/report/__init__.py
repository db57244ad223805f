"""Tidy tables, summaries, plots and predictions from a result."""
