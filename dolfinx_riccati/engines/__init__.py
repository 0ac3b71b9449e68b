"""The algorithms that solve a Riccati equation in the full, distributed space."""
