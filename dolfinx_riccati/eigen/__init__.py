"""The search for the rightmost eigenvalues of a large pencil. docs/spectrum.md describes it."""
