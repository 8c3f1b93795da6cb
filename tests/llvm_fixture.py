import os

import pytest

from trihybrid_torch.errors import InputError


@pytest.fixture(scope="session")
def llvm():
    """The module `sionna.rt`. Without a usable LLVM, skip; or fail, where tracing is required."""
    from trihybrid_torch.channels.llvm import import_sionna

    try:
        return import_sionna()
    except InputError as error:
        if os.environ.get("TRIHYBRID_REQUIRE_LLVM") == "1":
            pytest.fail(str(error), pytrace=False)
        pytest.skip(f"no usable LLVM: {error}")
