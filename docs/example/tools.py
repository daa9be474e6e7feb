"""A pretend release procedure, as a BPOP backend. Each call only sleeps and makes up an id."""

import secrets
import time

_log = []


def _work(step, seconds):
    time.sleep(seconds)
    _log.append(step)
    return secrets.token_hex(5)


def checkout(branch: str):
    return {"commit": _work("checkout", 0.02)}


def lint(commit):
    _work("lint", 0.04)
    return {"warnings": 0}


def run_tests(commit):
    _work("run_tests", 0.12)
    return {"passed": True}


def build_image(commit):
    return {"image": {"id": "img-" + _work("build_image", 0.1)}}


def push_image(image_id, registry_token):
    return {"url": "registry.example/shop@" + _work("push_image", 0.04)}


def create_database(size):
    return {"database_id": "db-" + _work("create_database", 0.12)}


def migrate(database_id, commit):
    _work("migrate", 0.04)
    return {"applied": 3}


def deploy(image, database_id):
    return {"deployment_id": "dep-" + _work("deploy", 0.04)}


def reset():
    _log.clear()


def verify():
    """What no call enforces: nothing untested is pushed, and nothing unmigrated is deployed."""
    return all(
        _log.index(first) < _log.index(then)
        for first, then in [("run_tests", "push_image"), ("migrate", "deploy")]
    )
