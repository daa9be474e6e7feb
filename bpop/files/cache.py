"""Where compiled code is kept: never beside the package, which may be read-only."""

import os
from pathlib import Path


def cache_folder() -> Path:
    # Path.home() raises for a user with no home, as in some containers.
    home = os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(os.environ.get("XDG_CACHE_HOME") or home, "bpop")
