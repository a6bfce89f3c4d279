"""What Pyomo's factories hand out. These modules import no numerics until they run."""
