"""What splits a node. Each module holds one ``BranchingRule``."""
