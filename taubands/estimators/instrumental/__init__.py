"""The instrumental quantile regression process, for one endogenous regressor."""
