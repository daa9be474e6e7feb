"""Finding plans on disk: a file, a folder with a plan, or a folder of either.

Learning writes a plan twice, as `plan.json` and as the text `plan.plan`. The folder stands for
whichever of the two has been edited since.
"""

import hashlib
import re
from pathlib import Path

from bpop.errors import InputError
from bpop.files.storage import PathLike
from bpop.plan.model import TEXT, Plan

FILE = "plan.json"
TEXT_FILE = f"plan{TEXT}"
MAX_PLANS = 2_000

_SET_ASIDE = re.compile(r"plan\.\d+")


def plan_files(source: PathLike) -> dict[str, Path]:
    """The file of each plan at `source`, by the name of its own folder or file."""
    path = Path(source)
    if not path.is_dir() or holds_plan(path):
        return {str(source): plan_file(path)}
    files = {own.name: own / FILE for own in sorted(path.iterdir()) if holds_plan(own)}
    texts = (own for own in path.glob(f"*{TEXT}") if not _SET_ASIDE.fullmatch(own.stem))
    loose = sorted([*texts, *([] if files else path.glob("*.json"))])
    files |= {
        own.name if own.stem in files else own.stem: own.with_suffix(".json") for own in loose
    }
    if not files:
        raise InputError(f"{path}: the folder holds no {FILE}, and no folders of plans")
    if len(files) > MAX_PLANS:
        raise InputError(f"{path} holds {len(files):,} plans, and the limit is {MAX_PLANS:,}")
    return {name: _current(own) for name, own in files.items()}


def plan_file(source: PathLike) -> Path:
    """`source` itself, or the file of the one plan in that folder."""
    return _current(Path(source, FILE)) if Path(source).is_dir() else Path(source)


def name_of(source: PathLike) -> str:
    """For a plan with no name of its own: its file's, or its folder's if that says more."""
    path = Path(source).resolve()
    return path.name if path.is_dir() else path.parent.name if path.stem == "plan" else path.stem


def holds_plan(folder: Path) -> bool:
    return (folder / FILE).is_file() or (folder / TEXT_FILE).is_file()


def load_plans(source: PathLike) -> dict[str, Plan]:
    plans = {name: _loaded(path) for name, path in plan_files(source).items()}
    if (path := Path(source)).suffix == ".json" and path.is_file() and has_edited_text(path):
        plan, unused = (
            plans[str(source)],
            f"{path.stem}{TEXT} beside it was edited, and is not used.",
        )
        notes = plan.diagnostics | {"warnings": [*plan.warnings, f"This is {path.name}; {unused}"]}
        return {str(source): plan.model_copy(update={"diagnostics": notes})}
    return plans


def digests(plan: Plan, text: bytes) -> dict[str, str]:
    """For a plan's diagnostics, so that an edit of either file can be told."""
    return {
        "plan": digest_of(plan.model_dump_json(exclude={"diagnostics"}).encode()),
        "text": digest_of(text),
    }


def has_edited_text(stored: Path) -> bool:
    """Whether the text beside the JSON file `stored` is other than the one written with it."""
    if not (text := stored.with_suffix(TEXT)).is_file():
        return False
    return not stored.is_file() or _written(stored).get("text") != digest_of(text.read_bytes())


def _current(stored: Path) -> Path:
    if not has_edited_text(stored):
        return stored
    text = stored.with_suffix(TEXT)
    if stored.is_file() and _written(stored).get("plan") != digests(_loaded(stored), b"")["plan"]:
        raise InputError(
            f"{stored} and {text.name} may differ, and it is not known which one you mean; name "
            "the file, or remove the other"
        )
    return text


def _written(stored: Path) -> dict[str, str]:
    written = _loaded(stored).diagnostics.get("digests")
    return written if isinstance(written, dict) else {}


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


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
        if len(_kept) >= 2 * MAX_PLANS:
            _kept.clear()
        _kept[path] = content, Plan.load(path)
    return _kept[path][1]
