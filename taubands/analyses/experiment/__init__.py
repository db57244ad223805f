"""The readout of a randomised experiment: every metric and arm, at every quantile."""
