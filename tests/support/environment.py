"""The tests' environment. Import it first: numpy and numba read theirs as they are imported."""

import os

from tests.support.warm import ROOT, kernel_cache

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Tests start the command many times.
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The suite's processes already fill the cores.
os.environ["HF_HUB_OFFLINE"] = "1"
for _name in [name for name in os.environ if name.startswith("OPENAI_")]:
    del os.environ[_name]  # No test may reach a real account.
os.environ["PYTHONPATH"] = str(ROOT)
os.environ["NUMBA_CACHE_DIR"] = str(kernel_cache())
# JAX keys what it compiles by the program itself. With a size limit it also locks the folder.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(ROOT / ".pytest_cache" / "jax")
os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**28)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
for _name in list(os.environ):
    if _name.startswith("TAILGAUGE_") and not _name.startswith(
        ("TAILGAUGE_TEST_", "TAILGAUGE_REFERENCE_DATA")
    ):
        del os.environ[_name]
