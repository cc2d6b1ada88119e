"""Where the studies' third-party files are."""

import os
import sys
from pathlib import Path


def reference_file(name: str) -> Path:
    path = Path(os.environ.get("TAILGAUGE_REFERENCE_DATA", "../shared/data")) / name
    if not path.exists():
        sys.exit(f"{path} is missing. Set TAILGAUGE_REFERENCE_DATA: see docs/development.md.")
    return path
