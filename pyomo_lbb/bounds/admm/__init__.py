"""The splitting engine for relaxations with halfspaces: cuts, quadratic rows, other variables.

ADMM alternates between a cone within the subspace of the equalities, and a box with halfspaces. A
few sweeps of Hildreth's method, from the weights of the step before, stand in for the second
projection. They need no slack and no factorisation, so halfspaces can come and go.
"""
