import pytest


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Writes a file in the working directory, so that errors give its bare name."""
    monkeypatch.chdir(tmp_path)

    def save(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return name

    return save
