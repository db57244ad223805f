"""Estimates of the density of the response at the fit, from which the Jacobian H is summed."""
