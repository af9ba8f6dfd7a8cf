"""`python -m ccactors`."""

import sys

from ccactors.cli import main

if __name__ == "__main__":
    sys.exit(main())
