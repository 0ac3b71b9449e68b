"""The projected Riccati equation, in NumPy and SciPy alone."""
