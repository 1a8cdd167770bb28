import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes millions of objects, and the default threshold rescans them all far too often.
gc.set_threshold(200_000, 50, 100)

# Most tests spend far longer compiling a program than running it, so they compile without
# optimising. The notebooks that compute much use XLA's defaults.
_QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)


@pytest.fixture
def float32():
    """JAX's default precision, for the length of one test."""
    with jax.enable_x64(False):
        yield


def pytest_sessionfinish():
    """pytest's last collections would scan every compiled program, for longer than xdist waits."""
    gc.freeze()
