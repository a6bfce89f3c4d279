"""Everything that touches Pyomo. The modules that register a plugin import no numerics."""
