"""Runs `python -m sleepsweep COMMAND` as `sleepsweep COMMAND`."""

import sys

from study.__main__ import main

if __name__ == "__main__":
    sys.exit(main())
