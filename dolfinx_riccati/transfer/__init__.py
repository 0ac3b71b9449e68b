"""The transfer function of a large plant, from projections and from direct solves."""
