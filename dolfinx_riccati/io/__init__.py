"""Readers for the matrix files that the field exchanges."""
