import pytest


@pytest.fixture
def saved(tmp_path):
    """Write bytes or text to a file with no suffix, and give its path."""

    def save(content):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
