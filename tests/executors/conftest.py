import textwrap

import pytest

from executors.backends import BackendSpec


@pytest.fixture
def python_backend(tmp_path):
    def write(source):
        (tmp_path / "tools.py").write_text(textwrap.dedent(source))
        return BackendSpec(f"python:{tmp_path / 'tools.py'}")

    return write
