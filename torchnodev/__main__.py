"""`python -m torchnodev`."""

import sys

from torchnodev.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
