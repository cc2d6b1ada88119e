import hashlib
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def _kernel_cache():
    """numba notices a change to a kernel's own file, but not to a kernel that it calls."""
    digest = hashlib.sha256()
    for package in ("backtest", "forecasters", "streams"):
        for path in sorted((ROOT / package).rglob("*.py")):
            source = path.read_bytes()
            if b"@kernel" in source:
                digest.update(source)
    return ROOT / ".pytest_cache" / "kernels" / digest.hexdigest()[:16]


os.environ["NUMBA_CACHE_DIR"] = str(_kernel_cache())
for _name in list(os.environ):
    if _name.startswith("TAILGAUGE_") and not _name.startswith(
        ("TAILGAUGE_TEST_", "TAILGAUGE_REFERENCE_DATA")
    ):
        del os.environ[_name]


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(os.environ.get("TAILGAUGE_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference files are absent: set TAILGAUGE_REFERENCE_DATA to their folder")
    return folder
