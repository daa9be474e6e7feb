"""Shell, SQL and HTTP tools. A value reaches a real shell or database as data, or not at all."""

import sqlite3
import subprocess
from urllib.parse import parse_qs, quote, unquote, urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bpop
import executors
from bpop.plan import commands
from bpop.plan.quoting import places_in, quoted
from tests.bpop.learning.helpers import call, learn, run

NAMES = ["Atlas", "Borealis", "Cedar", "Delta", "Ember", "Fjord"]
AWKWARD = [
    "it's",
    'say "hi"',
    "two words",
    "a; touch hit",
    "$(touch hit)",
    "`touch hit`",
    "a\nb",
    "*",
]
REFUSED = ["-rf", "--help", "../up", "", None]
OK = {"exit_code": 0, "stdout": ""}


def plan_for(tool, parameter, template, spell=str, **more):
    def logged(name):
        text = {parameter: template.replace("NAME", spell(name))}
        return [call("get_item", {"name": name}), call(tool, OK, **text, **more)]

    return learn([logged(name) for name in NAMES])


def in_shell(template, value, folder):
    """The status, and what the command wrote to the file `out`."""

    def run_shell(command):
        done = subprocess.run(["sh", "-c", command], cwd=folder, capture_output=True, text=True)
        return {"exit_code": done.returncode, "stdout": done.stdout}

    reads = {"get_item": {"name": value}, "run_shell": run_shell}
    status, _ = run(plan_for("run_shell", "command", template), reads)
    assert {path.name for path in folder.iterdir()} <= {"out"}
    return status, (folder / "out").read_text() if status == "success" else None


@pytest.mark.parametrize("word", ["NAME", "'NAME'", '"NAME"', "x-NAME", "'made NAME now'"])
@pytest.mark.parametrize("value", AWKWARD + REFUSED)
def test_a_value_reaches_a_real_shell_as_one_word(word, value, tmp_path):
    ended = in_shell(f"basename -a -z {word} > out", value, tmp_path)
    printed = word.strip("'\"").replace("NAME", str(value)) + "\0"
    assert ended == (("success", printed) if value in AWKWARD else ("handed_back", None))


@pytest.mark.parametrize(
    "template",
    [
        "sh -c 'echo NAME' > out",
        'echo "$(echo NAME)" > out',
        "echo 'echo NAME' | sh>out",
        "echo 'echo NAME' > out.sh && sh out.sh > out && rm out.sh",
        "trap 'echo NAME > out' EXIT",
        "cut -c3- > out <<END\n- NAME\nEND",
    ],
)
def test_where_text_is_interpreted_again_only_a_plain_word_passes(template, tmp_path):
    assert {in_shell(template, value, tmp_path)[0] for value in AWKWARD} == {"handed_back"}
    assert in_shell(template, "Garnet", tmp_path) == ("success", "Garnet\n")


@pytest.mark.parametrize("value", [*AWKWARD, "-rf", "x'); DROP TABLE notes; --"])
def test_a_value_reaches_a_real_database_as_text(value):
    database = sqlite3.connect(":memory:", check_same_thread=False)
    database.execute("CREATE TABLE notes (name)")
    plan = plan_for("query", "sql", "INSERT INTO notes (name) VALUES ('NAME')")
    reads = {"get_item": {"name": value}, "query": lambda sql: database.executescript(sql) and OK}
    assert (plan.writes, run(plan, reads)[0]) == (("query(INSERT notes)",), "success")
    assert database.execute("SELECT name FROM notes").fetchall() == [(value,)]


@pytest.mark.parametrize(
    ("language", "before", "value"),
    [
        ("sql", "DELETE FROM t WHERE id = ", "1 OR 1=1"),
        ("sql", "DELETE FROM t WHERE a LIKE '", "%"),
        ("sql", "DELETE FROM t WHERE a = '", "x\\"),
        ("url", "https://", "other.example/"),
        ("url", "https://api.example/users/", ".."),
        ("shell", "cd app && ", "reboot"),
        ("shell", "sudo timeout 5 ", "reboot"),
        ("shell", "sh -c '", "reboot"),
        ("sql", "DELETE FROM t WHERE a LIKE '%' || '", "%"),
        ("code", "print('", "'); exit('"),
    ],
)
def test_what_cannot_be_quoted_is_refused(language, before, value):
    (place,) = places_in(language, [before, None])
    with pytest.raises(ValueError, match=r"can safely stand|lead out"):
        quoted(value, place)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\\"), min_size=1, max_size=20))
def test_any_text_survives_sql_quoting(text):
    statement = f"SELECT '{quoted(text, 'sql ' + chr(39))}'"
    assert sqlite3.connect(":memory:").execute(statement).fetchall() == [(text,)]


@pytest.mark.parametrize("value", ["a b", "a/b?c=d&e#f", "50%"])
def test_a_value_stays_in_its_part_of_a_url(value):
    url = "https://shop.example/v1/items/NAME/archive?by=NAME"
    plan = plan_for("http", "url", url, quote, method="POST")
    sent = []
    run(plan, {"get_item": {"name": value}, "http": lambda url, method: sent.append(url) or OK})
    parts = urlsplit(*sent)
    assert [*map(unquote, parts.path.split("/"))] == ["", "v1", "items", value, "archive"]
    assert (parse_qs(parts.query), plan.actions[1]) == ({"by": [value]}, "http(POST /items)")


@pytest.mark.parametrize(
    ("tool", "params", "reads"),
    [
        ("bash", {"command": "cd app && git status | head"}, True),
        ("bash", {"command": "cat a > b"}, False),
        ("bash", {"command": "ls; rm -r x"}, False),
        ("shell", {"command": ["bash", "-lc", "ls -l"]}, True),
        ("query", {"sql": "select * from t where a = 'drop'"}, True),
        ("query", {"sql": "DELETE FROM t"}, False),
        ("query", {"sql": "SELECT a FROM t; DROP TABLE t"}, False),
        ("fetch", {"method": "DELETE", "url": "https://a.example/x"}, False),
    ],
)
def test_what_a_call_runs_says_whether_it_only_reads(tool, params, reads):
    assert commands.only_reads(commands.verb_of(commands.named(tool, params))) == reads


def release(n):
    passed, name = n % 3 > 0, NAMES[n % 6].lower()
    lines = [f"git checkout {name}", "pytest", f"git push origin {name}" if passed else "git stash"]
    codes = [0, int(not passed), 0]
    calls = [
        call("bash", OK | {"exit_code": c}, command=line)
        for c, line in zip(codes, lines, strict=True)
    ]
    return {"request": f"Release the branch {name}", "calls": calls}


@pytest.mark.parametrize(
    ("code", "status", "last"),
    [(0, "success", "git push origin kite"), (1, "success", "git stash"), (5, "failed", "pytest")],
)
def test_an_exit_code_is_a_guard_if_the_logs_went_on_from_it(code, status, last):
    runs, made = [release(n) for n in range(15)], []

    def bash(command):
        made.append(command)
        return OK | {"exit_code": code * (command == "pytest")}

    assert run(plan := learn(runs), {"bash": bash}, request="Release the branch kite")[0] == status
    assert (made[-1], bpop.check(plan, runs).totals["alone"]) == (last, 15)


def test_a_rehearsal_keeps_the_tests_though_verify_cannot_see_them():
    made, case = [], {}

    def bash(command):
        made.append(command)
        return OK | {"exit_code": int(command == "pytest" and case["fails"])}

    def reset(record):
        made.clear()
        case.update(
            fails=record["calls"][1]["result"]["exit_code"],
            lines=[c["params"]["command"] for c in record["calls"]],
        )

    def verify():
        return [line for line in made if line != "pytest"] == case["lines"][::2]

    plan = executors.rehearse([release(n) for n in range(12)], [bash], reset=reset, verify=verify)
    assert ("bash(pytest)" in plan.actions, plan.diagnostics["rehearsal"]["passed"]) == (True, 12)


def test_the_values_of_statements_are_looped_over_and_computed():
    def logged(n):
        rows = [[f"sku-{n}{k}beef", 3 + n + k * k, 40 + 7 * k + n * n] for k in range(2 + n % 3)]
        orders = (
            f"INSERT INTO orders (sku, qty) VALUES ('{sku}', {par - held})"
            for sku, held, par in rows
        )
        first = call("query", {"rows": rows}, sql="SELECT sku, held, par FROM stock")
        return [first, *(call("query", sql=own + ";" * (n % 4 == 0)) for own in orders)]

    sent = []
    run(
        learn([logged(n) for n in range(12)]),
        {"query": lambda sql: sent.append(sql) or {"rows": [["o'k", 1, 9]]}},
    )
    assert sent[1:] == ["INSERT INTO orders (sku, qty) VALUES ('o''k', 8)"]


def test_pages_are_followed_through_a_url():
    def answer(items, url, **_):
        page = int(parse_qs(urlsplit(url).query).get("page", [1])[0])
        return {"items": items[2 * page - 2 : 2 * page], "has_more": bool(items[2 * page :])}

    def logged(n):
        items, url = (
            [f"doc-{n}{k}beef" for k in range(1 + n % 5)],
            "https://a.example/docs?state=old",
        )
        urls = [url + f"&page={page}" * (page > 1) for page in range(1, (len(items) + 3) // 2)]
        reads = (call("http", answer(items, own), method="GET", url=own) for own in urls)
        return [*reads, *(call("archive", id=own) for own in items)]

    runs, items = [logged(n) for n in range(10)], [*"abcdefg"]
    ended = run(plan := learn(runs), {"http": lambda **params: answer(items, **params)})
    assert ended == ("success", [("archive", own) for own in items])
    assert bpop.check(plan, runs).counts["same"] == 10


@pytest.mark.parametrize(
    ("tool", "parameter", "template", "sent"),
    [
        ("bash", "input", "touch NAME", "touch 'a'\"'\"'; b/&'"),
        ("system", "cmd", "touch NAME", "touch 'a'\"'\"'; b/&'"),
        (
            "execute_sql",
            "text",
            "BEGIN; DELETE FROM t WHERE a = 'NAME'",
            "BEGIN; DELETE FROM t WHERE a = 'a''; b/&'",
        ),
        ("request", "path", "users/NAME/archive", "users/a%27%3B%20b%2F%26/archive"),
        ("submit", "body", "name=NAME&role=user", "name=a%27%3B%20b%2F%26&role=user"),
    ],
)
def test_a_general_tool_is_known_under_other_names(tool, parameter, template, sent):
    assert (
        run(
            plan_for(tool, parameter, template),
            {
                "get_item": {"name": "a'; b/&"},
                tool: lambda **own: OK if own == {parameter: sent} else 1 / 0,
            },
        )[0]
        == "success"
    )


def test_hybrid_does_not_run_a_failed_command_again():
    made = []
    reads = {
        "get_item": {"name": "x"},
        "bash": lambda command: made.append(command) or OK | {"exit_code": 1},
    }
    ended = run(plan_for("bash", "command", "touch NAME"), reads, mode="hybrid")
    assert (ended[0], made) == ("failed", ["touch x"])
