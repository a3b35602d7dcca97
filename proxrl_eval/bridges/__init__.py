"""Function classes for the bridges, and the solvers of their moment equations."""
