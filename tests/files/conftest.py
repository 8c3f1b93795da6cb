from tests.files.formats import any_format, save  # noqa: F401
