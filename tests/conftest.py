from pathlib import Path

import pytest

pytest_plugins = ["tests.link_fixture", "tests.llvm_fixture"]


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not ours to distribute."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "channels").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked as slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds, and runs only with --slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--slow"):
        return
    config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
    items[:] = [x for x in items if not x.get_closest_marker("slow")]
