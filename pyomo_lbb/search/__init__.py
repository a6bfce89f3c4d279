"""From bounds to optima: methods that can be paused, and the scheduler that gives them turns."""
