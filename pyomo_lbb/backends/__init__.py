"""HiGHS, and what it takes to trust its answers. This layer knows linear programs only."""
