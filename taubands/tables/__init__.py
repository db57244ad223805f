"""Reading files, and turning a formula into a design matrix."""
