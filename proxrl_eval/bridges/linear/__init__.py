"""Bridges that are linear in the columns."""
