"""Synthetic. Each record follows from its id."""

WRITES = []


def run_tests(package, version):
    return {"passed": not version.endswith("0")}


def open_pull_request(title):
    WRITES.append(["open_pull_request", {"title": title}])
    return {"ok": True}


def create_issue(title):
    WRITES.append(["create_issue", {"title": title}])
    return {"ok": True}
