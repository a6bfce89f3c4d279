"""The problem as a MILP: its models, HiGHS, and a tree on checked LP bounds."""
