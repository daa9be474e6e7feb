"""Finding plans on disk: a file, a folder with a `plan.json`, or a folder of either."""

from pathlib import Path

from bpop.errors import InputError
from bpop.files.storage import PathLike
from bpop.plan.model import Plan

FILE = "plan.json"
MAX_PLANS = 2_000


def plan_files(source: PathLike) -> dict[str, Path]:
    """The file of each plan at `source`, by the name of its own folder or file."""
    path = Path(source)
    if not path.is_dir():
        return {str(source): path}
    if (path / FILE).exists():
        return {str(source): path / FILE}
    files = {own.parent.name: own for own in sorted(path.glob(f"*/{FILE}"))}
    files = files or {own.stem: own for own in sorted(path.glob("*.json"))}
    if not files:
        raise InputError(f"{path}: the folder holds no {FILE}, and no folders of plans")
    if len(files) > MAX_PLANS:
        raise InputError(f"{path} holds {len(files):,} plans, and the limit is {MAX_PLANS:,}")
    return files


def load_plans(source: PathLike) -> dict[str, Plan]:
    return {name: _loaded(path) for name, path in plan_files(source).items()}


_kept: dict[Path, tuple[bytes, Plan]] = {}


def _loaded(path: Path) -> Plan:
    """A program may name one folder for every request, so an unchanged file is parsed once."""
    try:
        content = path.read_bytes() if path.stat().st_size < 2**20 else None
    except OSError:
        content = None
    if content is None:
        return Plan.load(path)
    if path not in _kept or _kept[path][0] != content:
        if len(_kept) >= MAX_PLANS:
            _kept.clear()
        _kept[path] = content, Plan.load(path)
    return _kept[path][1]
