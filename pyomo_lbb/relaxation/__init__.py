"""A BQP as a sparse LP, and the dual of that LP."""
