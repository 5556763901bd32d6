from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets that lies beside a developer's checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not beside this checkout")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code():
    """Thousands of compiled functions would exhaust the memory maps of one process."""
    yield
    jax.clear_caches()
