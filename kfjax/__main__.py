"""`python -m kfjax`."""

import sys

from kfjax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
