"""A log in many files."""
