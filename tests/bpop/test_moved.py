import ast
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from bpop.moved import MOVED

ROOT = Path(__file__).parents[2]


def is_folder(name):
    return (ROOT / name.replace(".", "/") / "__init__.py").exists()


@pytest.mark.parametrize("old", MOVED)
def test_an_old_name_gives_all_that_the_moved_module_holds(old):
    released, moved = import_module(old), import_module(MOVED[old])
    own = [n for n, v in vars(moved).items() if getattr(v, "__module__", "") == moved.__name__]
    assert all(getattr(released, name) is getattr(moved, name) for name in own)
    assert is_folder(old) or released is moved


def test_old_names_work_as_the_first_import_of_a_program():
    program = (
        "from executors.spec import RunSpec; from executors.engine import Run; import bpop.terms\n"
        "from bpop import evaluate; from bpop.plan import Plan; print(bpop.terms.Slot.__module__)"
    )
    ran = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert (ran.stdout, ran.stderr) == ("bpop.plan.terms\n", "")


def test_a_moved_module_still_runs_as_a_script():
    command = [sys.executable, "-m", "executors.backends.sim_server"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as server:
        url = server.stdout.readline()
        server.kill()
    assert url.startswith("http://127.0.0.1:")


def test_a_pickle_finds_a_class_under_its_old_name():
    assert pickle.loads(b"cbpop.plan\nPlan\n.") is import_module("bpop").Plan


def test_the_project_uses_no_old_name():
    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)

    def is_old(name):
        home = name.rpartition(".")[0]
        exists = is_folder(name) or (ROOT / f"{name.replace('.', '/')}.py").exists()
        return (name in MOVED or home in MOVED) and not exists

    folders = ("bpop", "executors", "harness", "tests", "docs")
    paths = (path for folder in folders for path in (ROOT / folder).rglob("*.py"))
    assert [(path.name, name) for path in paths for name in imported(path) if is_old(name)] == []
