import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Most tests spend far longer compiling a program than running it, so they compile without
# optimising. The notebooks and the demo use XLA's defaults.
_QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)


@pytest.fixture
def optimised(monkeypatch):
    """XLA's defaults, for processes that a test starts."""
    monkeypatch.delenv("XLA_FLAGS")


@pytest.fixture
def float32():
    """JAX's default precision, for the length of one test."""
    with jax.enable_x64(False):
        yield
