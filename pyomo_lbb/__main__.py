"""``python -m pyomo_lbb`` is the command ``pyomo-lbb``."""

import sys

from pyomo_lbb.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
