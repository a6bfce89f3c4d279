"""What bounds a node. Each module holds one ``NodeBound``."""
