"""Studies of instances by methods by solvers: the runs, their table and their plots."""
