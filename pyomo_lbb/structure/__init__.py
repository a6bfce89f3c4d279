"""What the rows of a problem imply."""
