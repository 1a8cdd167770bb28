import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling is most of the suite's time, and the programs under test run only briefly.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")


@pytest.fixture
def float32():
    """JAX's default precision, for the length of one test."""
    with jax.enable_x64(False):
        yield
