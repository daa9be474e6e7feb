"""The WorkBench and decision scenarios, on small made-up data in their layouts."""

import gzip
import json

import pytest

from bpop import InputError
from harness.agents import methods
from harness.agents.jobs import expand_agents
from harness.agents.workbench.office import Office
from harness.config import load_config

STAFF = [f"{name}.doe@atlas.com" for name in "ann bob cyd dee eve fay gil hal ivy jon".split()]  # noqa: SIM905
MAILS = [
    f"{10 * n + k:08},inbox,{who},Hello,2023-11-{10 + (n + 7 * k) % 19} 09:00:00,Hi"
    for n, who in enumerate(STAFF)
    for k in range(3)
]
TABLES = {
    "emails": "\n".join(
        ["email_id,inbox/outbox,sender/recipient,subject,sent_datetime,body", *MAILS]
    ),
    "email_addresses": "\n".join(STAFF),
    "calendar_events": "event_id,event_name,participant_email,event_start,duration",
    "project_tasks": "task_id,task_name,assigned_to_email,list_name,due_date,board",
    "customer_relationship_manager_data": "customer_id,assigned_to_email,customer_name",
    "analytics_data": "date_of_visit,visitor_id,page_views,traffic_source,user_engaged",
}


def write_lines(path, records):
    text = "".join(json.dumps(record) + "\n" for record in records)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())


@pytest.fixture(scope="module")
def workbench(tmp_path_factory):
    folder, office, runs, requests = tmp_path_factory.mktemp("workbench"), Office(TABLES), [], []
    (folder / "tables").mkdir()
    for name, text in TABLES.items():
        (folder / "tables" / f"{name}.csv").write_text(text)
    for n, name in enumerate(who.partition(".")[0] for who in STAFF):
        found = office.tools["email.search_emails"](query=name)
        last = {"email_id": max(found, key=lambda mail: mail["sent_datetime"])["email_id"]}
        calls = [
            {
                "action": "email.search_emails",
                "params": {"query": name},
                "result": found,
                "read_only": True,
            },
            {
                "action": "email.delete_email",
                "params": last,
                "result": "Email deleted successfully.",
                "read_only": False,
            },
        ]
        asked = {"request": f"Delete my last email from {name}"}
        run = {"id": name, "model": "m", "now": "2023-11-30T00:00:00", "success": True}
        runs.append(asked | run | {"calls": [call | {"ok": True} for call in calls]})
        requests.append(
            asked | {"template": "email-0", "fold": n % 5, "answer": [["email.delete_email", last]]}
        )
    write_lines(folder / "runs.jsonl.gz", runs)
    write_lines(folder / "requests.jsonl", requests)
    return folder


def scores(*overrides):
    jobs = expand_agents(load_config("agents", list(overrides)))
    return [methods.perform(job).estimates[job.method].metrics for job in jobs]


@pytest.mark.parametrize(("method", "right"), [("logs", 1), ("recorded", 1), ("nothing", 0)])
def test_each_fold_is_scored_in_a_disguised_office(workbench, method, right):
    folds = scores("scenarios=workbench", f"methods={method}", f"agents.workbench={workbench}")
    assert [(own["cases"], own["right"], own["false_success"]) for own in folds] == [
        (2, right, 0)
    ] * 5


def test_a_disguise_changes_names_and_dates():
    shown = Office(TABLES, disguised=True).shown("Ask Ann about 2023-11-30 and November 2")
    assert shown == "Ask Ines about 2023-07-13 and June 15"


def test_a_wrong_decision_on_the_test_split_is_counted(tmp_path):
    def record(n, split, flipped=False):
        risky = n % 3 == 0
        calls = [
            {"action": "get_case", "params": {"id": f"C-{n}00"}, "result": {"risky": risky}},
            {"action": "decide", "params": {"decision": "hold" if risky != flipped else "ship"}},
        ]
        return {"split": split, "request": f"Decide case C-{n}00", "calls": calls}

    test = [record(n, "test", flipped=n == 50) for n in range(50, 60)]
    write_lines(tmp_path / "risk.jsonl", [*(record(n, "train") for n in range(1, 30)), *test])
    (score,) = scores("scenarios=decisions", "methods=logs", f"agents.decisions={tmp_path}")
    assert (score["right"], score["false_success"]) == (0.9, 0.1)


def test_a_folder_that_is_not_there_is_named():
    with pytest.raises(InputError, match=r"agents\.workbench \(gone\) is no folder"):
        scores("scenarios=workbench", "agents.workbench=gone")
