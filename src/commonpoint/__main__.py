"""`python -m commonpoint`."""

import sys

from commonpoint.cli import main

if __name__ == "__main__":  # worker processes import this module too
    sys.exit(main())
