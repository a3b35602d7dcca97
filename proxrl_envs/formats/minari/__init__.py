"""Minari datasets. An episode of T steps has T + 1 observations and infos, and reward t follows action t."""
