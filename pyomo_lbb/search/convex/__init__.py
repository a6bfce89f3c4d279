"""Problems with convex terms in amounts, and with a binary times an amount that has no bounds."""
