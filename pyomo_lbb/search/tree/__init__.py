"""Branch and bound on binaries: the loop, its parts, and its sharing among workers."""
