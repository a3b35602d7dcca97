"""A simulator learned from a confounded log. Only a fit loads torch; a fitted twin runs on NumPy."""
