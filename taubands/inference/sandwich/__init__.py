"""The approximation of b - beta by H^-1 times the sum of scores, for each form of equations."""
