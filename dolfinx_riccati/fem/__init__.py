"""Everything that knows DOLFINx: assembly, constraints, points and field output."""
