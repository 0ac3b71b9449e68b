"""The matrix files that the field exchanges, and solution files."""
