"""Linearizable matrices: sets of them, and tests for one."""
