"""Checks, errors, progress and the differences between versions."""
