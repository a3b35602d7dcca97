"""Fitted maps from a log's columns to the belief, and on to the features that values are regressed on.

Each is a frozen object. `fit` learns it from a sample, and `transform` applies it to any episodes, new ones included.
"""
