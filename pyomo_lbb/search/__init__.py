"""From bounds to optima: branch and bound, and the handover to a MILP solver."""
