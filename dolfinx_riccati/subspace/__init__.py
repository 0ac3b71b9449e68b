"""The fast path: the solution on one basis, or in the whole space of a small plant."""
