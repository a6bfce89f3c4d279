"""From bounds to optima: the compact reformulation, and branch and bound."""
