"""Measurements. Each takes and returns what JSON can hold, and runs in a process of its own."""
