from pathlib import Path

import pytest

pytest_plugins = ["tests.llvm_fixture"]


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not ours to distribute."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "channels").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder
