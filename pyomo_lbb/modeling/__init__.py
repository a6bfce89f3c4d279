"""Reading Pyomo models, and writing blocks."""
