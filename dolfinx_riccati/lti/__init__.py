"""Small linear time-invariant systems, in NumPy and SciPy alone."""
