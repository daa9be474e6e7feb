"""Synthetic. Each record follows from its id."""

import time

WRITES = []


def run_shell(command):
    time.sleep({"uv": 0.1, "pytest": 0.3}.get(command.split()[0], 0))
    WRITES.append(["run_shell", {"command": command}])  # as it finishes
    return {"exit_code": 0, "stdout": ""}
