"""Sums of the scores w psi s of a dense design: their variance, their draws, and each row's part."""
