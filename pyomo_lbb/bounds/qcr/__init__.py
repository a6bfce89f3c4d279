"""Quadratic convex reformulation (Billionnet, Elloumi and Plateau, 2009).

Multiples of ``x_j^2 - x_j`` and of the equalities leave the cost of a feasible point as it is. The
best ones that make it convex are the multipliers of Shor's semidefinite relaxation.
"""
