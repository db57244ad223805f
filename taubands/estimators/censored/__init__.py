"""Powell's quantile regression process for a response that is censored at known limits."""
