"""The problem as written, the problem that algorithms see, and what feasible means."""
