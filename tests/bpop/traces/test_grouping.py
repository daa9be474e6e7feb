import random

import pytest

from bpop import InputError, read_traces
from bpop.traces.effects import Effects
from bpop.traces.selection import group_by

REFUND = ["get_order", "refund", "send_mail"]
SHIP = ["get_order", "pack", "ship", "send_mail"]


def sizes(runs, **options):
    return {name: len(own) for name, own in group_by(read_traces(runs), "auto", **options).items()}


def coding_session(rng):
    def call(tool):
        word = "".join(rng.choices("abcdefgh", k=6))
        params = {"command": f"make {word}"} if tool == "Bash" else {"file_path": f"/{word}.py"}
        return {"action": tool, "params": params}

    return [
        call(tool) for tool in rng.choices(["Read", "Read", "Edit", "Bash"], k=rng.randint(3, 20))
    ]


def test_procedures_are_told_apart_by_their_writes():
    rng = random.Random(0)
    looped = ["list_orders", *["get_order", "refund"] * 4, "send_mail"]
    failed = {"calls": REFUND, "status": "failed"}
    runs = [REFUND, looped, failed, SHIP, SHIP, [*SHIP, "wrap"], ["close_account"]]
    runs += [coding_session(rng) for _ in range(5)]
    assert sizes(runs) == {"refund+send_mail": 3, "pack+ship+send_mail": 3}
    notes = group_by(read_traces(runs), "auto")["refund+send_mail"].notes
    assert notes[-1].endswith("Nothing recurs in the other 6 runs.")


def test_the_user_says_what_writes_and_what_to_ignore():
    runs = [REFUND, [*REFUND, "audit", "ponder"]]
    assert sizes(runs, effects=Effects(reads=["audit"]), ignore=["ponder"]) == {
        "refund+send_mail": 2
    }


def test_a_procedure_of_shell_commands_is_known_by_them():
    def release(number):
        commands = ["make test", f"git tag v{number}", "git push"]
        return [{"action": "Bash", "params": {"command": command}} for command in commands]

    assert sizes([release(1), coding_session(random.Random(0)), release(2)]) == {"Bash": 2}


def test_a_procedure_with_many_branches_stays_one():
    rng = random.Random(0)
    runs = [[f"mend_{fault}" for fault in "abcdefgh" if rng.random() < 0.5] for _ in range(40)]
    assert list(sizes([["get_status", *run, "close"] for run in runs]).values()) == [40]


@pytest.mark.parametrize("seed", range(5))
def test_nothing_recurs_in_unrelated_runs(seed):
    rng = random.Random(seed)
    detailed = [coding_session(rng) for _ in range(20)]
    names_only = [
        rng.choices(["Read", "Grep", "Edit", "Bash"], k=rng.randint(8, 30)) for _ in range(20)
    ]
    for runs in (detailed, names_only):
        with pytest.raises(InputError, match="Nothing recurs in these 20 runs"):
            sizes(runs)
