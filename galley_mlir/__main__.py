"""`python -m galley_mlir` is the `galley-mlir` command."""

import sys

from galley_mlir.cli import main

if __name__ == "__main__":
    sys.exit(main())
