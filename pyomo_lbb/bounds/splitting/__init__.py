"""The matrix-free engine: Peaceman-Rachford splitting on ``W = zz'``."""
