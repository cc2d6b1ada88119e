"""Write a random secret to each file that is named and does not exist yet."""

import secrets
import sys
from pathlib import Path

if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        if not path.exists():
            draft = path.with_suffix(".new")
            draft.write_text(secrets.token_hex(24))
            # Prometheus and Grafana run as other users. Only those who mount the volume see it.
            draft.chmod(0o644)
            draft.rename(path)
