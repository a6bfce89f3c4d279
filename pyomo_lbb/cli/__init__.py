"""The command ``pyomo-lbb``. It only parses, calls and prints."""
