"""The engine that carries P through each step in the full space."""
