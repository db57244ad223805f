"""A result as text and as tables for a paper."""
