"""`python -m trihybrid_torch.cli` is `trihybrid`. A sweep's workers start DDP's processes so."""

import sys

from trihybrid_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
