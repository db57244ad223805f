"""The quantile regression process: each coefficient, and each effect that follows from them, as a curve."""
