"""The `dolfinx-riccati` command."""
