"""The plant, its cost and its space, as the engines see them."""
