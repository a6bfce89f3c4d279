"""What finds incumbents. Each module but ``runner`` holds one ``Heuristic``."""
