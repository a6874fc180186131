"""`python -m xda` is the `xda` command."""

import sys

from xda.cli import main

if __name__ == "__main__":
    sys.exit(main())
