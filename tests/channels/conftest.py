import numpy as np
import pytest

from tests.files.formats import any_format, save  # noqa: F401


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TRIHYBRID_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def relative_error():
    def error(actual, expected):
        actual, expected = np.asarray(actual), np.asarray(expected)
        assert actual.shape == expected.shape
        return np.linalg.norm(actual - expected) / np.linalg.norm(expected)

    return error
