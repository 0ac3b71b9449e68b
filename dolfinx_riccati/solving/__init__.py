"""From the arguments of `solve` to an engine."""
