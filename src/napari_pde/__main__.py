"""``python -m napari_pde`` is the command ``napari-pde``."""

import sys

from napari_pde.cli import main

if __name__ == "__main__":
    sys.exit(main())
