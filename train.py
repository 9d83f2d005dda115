"""Train and compare agents: `python train.py --help`. Installed, the same program is `relay-gym`."""

import sys

from agents.cli import main

if __name__ == "__main__":
    sys.exit(main())
