import gzip
import io
import json

import pandas as pd
import pytest

from bpop import InputError, read_traces
from bpop.files.text import read_text

CLEAN = """case,activity,timestamp
1,prüfen,2024-03-13 14:05:00
2,open,2024-03-02 09:00:00
1,open,2024-03-01 09:00:00
2,prüfen,2024-03-14 00:30:00
"""


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_traces(tmp_path / "log", **options)

    return read_content


def names(traces):
    return [[call.action for call in trace.calls] for trace in traces]


def dated(*times):
    rows = [line.rpartition(",")[0] for line in CLEAN.splitlines()[1:]]
    return "case,activity,timestamp\n" + "".join(
        f'{r},"{t}"\n' for r, t in zip(rows, times, strict=True)
    )


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        gzip.compress(CLEAN.encode()),
        "Export, March\n\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("case,activity,timestamp", "Case ID,ACTIVITY,Time Stamp"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN + "case,activity,timestamp\n",
        dated("13.03.2024 14:05", "02.03.2024 09:00", "01.03.2024 09:00", "14.03.2024 00:30"),
        dated("3/13/24 2:05 PM", "3/2/24 9:00 AM", "3/1/24 9:00 AM", "3/14/24 12:30 AM"),
        dated(
            "Wed, 13 Mar 2024 14:05", "March 2nd, 2024 9:00", "1-Mar-24 9:00", "2024年3月14日 0:30"
        ),
        dated(
            "2024-03-13T15:05+01:00",
            "2024-03-02T09:00Z",
            "2024/03/01 04:00 -0500",
            "20240314T003000Z",
        ),
        dated("1710338700000", "1709370000000", "1709283600000", "1710376200000"),
        CLEAN.replace("timestamp", "date,time").replace(" ", ","),
    ],
)
def test_a_table_as_people_save_it(read, saved):
    assert [trace.calls for trace in read(saved)] == [trace.calls for trace in read(CLEAN)]


AMBIGUOUS = dated("01/02/2024", "03/02/2024", "01/01/2024", "04/02/2024")
BOMB = '<?xml version="1.0"?>\n<!DOCTYPE log [<!ENTITY a "aaaa">]><log>&a;</log>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"PK\x03\x04", "workbook"),
        ("Dear diary", "not JSON, XES or a table"),
        (CLEAN.encode("cp1252"), "line 2: the byte 0xfc .*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (AMBIGUOUS, "line 2: the date '01/02/2024' is ambiguous; pass --date-order"),
        (CLEAN.replace("14:05:00", "14:05:00Z"), "line 3: .* has no UTC offset"),
        (CLEAN.replace("2024-03-01 09:00:00", "soon"), "line 4: cannot read 'soon'"),
        (CLEAN.replace("2024-03-01 09:00:00", ""), "line 4: this event has no time"),
        (CLEAN.replace("timestamp", "when"), "--time 'when'"),
        ('case,activity\n1,"a\n1,b\n2,a\n', "line 2: a quote opens"),
        ("case,activity,time\n1,a,23:59:50\n1,b,00:00:05\n", "past midnight"),
        (CLEAN + "3,op", "line 6: 2 cells"),
        (CLEAN.replace("2,open", ",open"), "line 3: this event has no case"),
        ("case,action,tool\n1,a,b\n", "could be 'action' or 'tool'; choose with --activity"),
        ("who,activity\n1,a\n", "pass --case"),
        ('["a"]\n{"calls": ["a", "b', "line 2, .* cut short"),
        ('{"calls": ["a"]}\n{"call": ["a"]}', "line 2: not a run"),
        ('{"calls": ["a", 3]}', "line 1: call 2 needs a name"),
        ('{"x": 1}', "no run here"),
        ("[" * 100_000, "nested more than 100"),
        ('{"calls": [], "x": ' + "[" * 200 + "]" * 200 + "}", "nested more than 100"),
        (BOMB, "line 2: a DOCTYPE"),
        ("<log><trace>", "not well-formed"),
        ("<log>" + "<a>" * 200, "nested more than 100"),
        ("<html></html>", "not XES"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_input_is_explained(read, content, message):
    with pytest.raises(InputError, match=f"log.*{message}"):
        read(content)


def test_flags_settle_what_is_ambiguous(read):
    assert read(CLEAN.encode("cp1252"), encoding="cp1252") == read(CLEAN)
    day_first, month_first = (
        read(AMBIGUOUS, date_order=order)[0].calls for order in ("dmy", "mdy")
    )
    assert day_first[0].start - month_first[0].start == 30 * 86_400
    assert names(read("who,what\n1,a\n1,b\n", case="who", activity="What")) == [["a", "b"]]


def test_the_size_limit_holds_after_decompression(tmp_path):
    (tmp_path / "log.gz").write_bytes(gzip.compress(b" " * 3 * 2**20))
    with pytest.raises(InputError, match="limit of 2 MB"):
        read_text(tmp_path / "log.gz", limit=2 * 2**20)


def test_starts_and_completes_are_paired(read):
    rows = ["a,start,1", "b,schedule,1", "b,START,2", "a,complete,3", "b,complete,4", "c,start,5"]
    (trace,) = read("case,activity,lifecycle,time\n" + "".join(f"1,{row}\n" for row in rows))
    found = [(call.action, call.start, call.end, call.ok) for call in trace.calls]
    assert found == [("a", 1, 3, True), ("b", 2, 4, True), ("c", 5, 5, False)]


def test_xes_csv_json_and_dataframes_agree(read):
    frame = pd.read_csv(io.StringIO(CLEAN), parse_dates=["timestamp"])
    xes = "".join(
        f'<trace><string key="concept:name" value="{case}"/>'
        + "".join(
            f'<event><string key="concept:name" value="{e.activity}"/>'
            f'<date key="time:timestamp" value="{e.timestamp.isoformat()}"/></event>'
            for e in events.itertuples()
        )
        + "</trace>"
        for case, events in frame.groupby("case")
    )
    declared = f'<?xml version="1.0" encoding="ISO-8859-1"?><log xmlns="urn:x">{xes}</log>'
    records = frame.to_json(orient="records", date_format="iso", lines=True)
    for traces in (read(declared.encode("latin-1")), read(records), read_traces(frame)):
        assert [(t.id, t.calls) for t in traces] == [(t.id, t.calls) for t in read(CLEAN)]


def test_our_own_format(read):
    full = {
        "id": "r1",
        "status": "Failed",
        "calls": ["a", {"action": "b", "params": {"x": 1}, "ok": False}],
    }
    first, second = read("// two runs\n" + json.dumps(full) + '\n\n["c", "d"]\n')
    assert (first.id, first.status, second.status) == ("r1", "failed", "success")
    assert [(c.action, c.params, c.ok) for c in first.calls] == [
        ("a", None, True),
        ("b", {"x": 1}, False),
    ]
    assert names(read(["a", "b"])) == names(read([["a", "b"]])) == [["a", "b"]]


def test_the_benchmarks_own_files(read):
    action = {"action_name": "a", "params": {"x": 1}, "result": {"y": 2}, "status": "success"}
    verdict = {"action_name": "b", "status": "failed"}
    (full,) = read({"status": "success", "action_sequence": ["a"], "actions": [action, verdict]})
    (short,) = read({"action_sequence": [{"action": "a", "params": {"x": 1}, "output": {"y": 2}}]})
    assert full.calls[0] == short.calls[0]
    assert (full.calls[0].result, full.calls[1].ok) == ({"y": 2}, False)


def test_openai_messages_with_a_reused_id(read):
    def asks(*tools):
        calls = [{"id": i, "function": {"name": n, "arguments": '{"q": 1}'}} for i, n in tools]
        return {"role": "assistant", "content": "thinking", "tool_calls": calls}

    def answers(call_id, content):
        return {"role": "tool", "tool_call_id": call_id, "content": content}

    messages = [asks("1a", "2b"), answers("2", '{"n": 2}'), answers("1", "one")]
    messages += [asks("1c"), answers("1", "Error: no")]
    expected = [("a", "one", True, 1), ("b", {"n": 2}, True, 1), ("c", "Error: no", False, 2)]
    for form in (
        messages,
        {"request": {"messages": messages}},
        "\n".join(map(json.dumps, messages)),
    ):
        (trace,) = read(form)
        assert [(c.action, c.result, c.ok, c.turn) for c in trace.calls] == expected


def test_anthropic_blocks(read):
    uses = [{"type": "tool_use", "id": n, "name": n, "input": {"q": n}} for n in "ab"]
    results = [
        {
            "type": "tool_result",
            "tool_use_id": "a",
            "content": [{"type": "text", "text": '{"n": 1}'}],
        },
        {"type": "tool_result", "tool_use_id": "b", "content": "no", "is_error": True},
    ]
    messages = [{"role": "assistant", "content": uses}, {"role": "user", "content": results}]
    good, bad = read([{"traj": messages, "reward": 1.0}, {"traj": messages, "reward": 0.0}])
    assert [(c.params, c.result, c.ok) for c in good.calls] == [
        ({"q": "a"}, {"n": 1}, True),
        ({"q": "b"}, "no", False),
    ]
    assert (good.status, bad.status) == ("success", "failed")


def test_otlp_spans(read):
    def span(number, parent, attributes, code=0):
        return {
            "traceId": "t",
            "spanId": f"s{number}",
            "parentSpanId": parent,
            "startTimeUnixNano": f"{number}000000000",
            "endTimeUnixNano": f"{number}500000000",
            "status": {"code": code},
            "attributes": [{"key": k, "value": {"stringValue": v}} for k, v in attributes.items()],
        }

    spans = [
        span(1, "", {"gen_ai.operation.name": "invoke_agent"}),
        span(2, "s1", {"gen_ai.tool.name": "a", "gen_ai.tool.call.arguments": '{"q": 1}'}),
        span(3, "s2", {"gen_ai.tool.name": "inside_a"}),
        span(
            4, "s1", {"openinference.span.kind": "TOOL", "tool.name": "b", "output.value": "[1]"}, 2
        ),
    ]
    (trace,) = read({"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]})
    found = [(c.action, c.params, c.result, c.ok, c.start, c.end) for c in trace.calls]
    assert found == [("a", {"q": 1}, None, True, 2, 2.5), ("b", None, [1], False, 4, 4.5)]


def test_wfformat_start_times_count_only_if_real(read):
    def workflow(second_start):
        tasks = [{"id": "a", "children": ["b"]}, {"id": "b"}]
        starts = {"a": "2024-01-01T00:00:00Z", "b": f"2024-01-01T00:00:{second_start}Z"}
        runs = [
            {"id": task, "runtimeInSeconds": 30, "executedAt": at} for task, at in starts.items()
        ]
        return {"workflow": {"specification": {"tasks": tasks}, "execution": {"tasks": runs}}}

    assert names(read(workflow(40))) == [["a", "b"]]
    with pytest.raises(InputError, match="no real start times"):
        read(workflow(10))


def test_a_folder_passes_over_what_is_no_log_but_not_a_damaged_one(tmp_path):
    (tmp_path / "a.jsonl").write_text('["a"]\n["b"]\n')
    (tmp_path / "README.md").write_text("Our logs")
    (tmp_path / "plan.json").write_text('{"format": 1, "actions": ["z"], "edges": []}')
    traces = read_traces(tmp_path)
    assert names(traces) == [["a"], ["b"]]
    assert traces.notes[-1].startswith("Passed over 2 files")
    (tmp_path / "b.jsonl").write_text('["a"')
    with pytest.raises(InputError, match=r"b\.jsonl"):
        read_traces(tmp_path)


@pytest.mark.parametrize(
    ("fields", "worked"),
    [
        ({"status": 200}, True),
        ({"status": 0, "error": None}, True),
        ({"status": 500}, False),
        ({"is_error": True}, False),
        ({"status": "ok", "error": "boom"}, False),
        ({"status": "done", "success": False}, False),
        ({"success": 0}, False),
    ],
)
def test_any_field_can_show_a_failure(read, fields, worked):
    (trace,) = read({"calls": [{"action": "a", **fields}], **fields})
    (event,) = read([{"case": 1, "action": "a", **fields}])[0].calls
    assert (trace.status == "success", trace.calls[0].ok, event.ok) == (worked,) * 3


def test_a_sequence_number_orders_events_that_tie(read):
    assert names(read("case,activity,date,seq\n1,b,2024-03-01,10\n1,a,2024-03-01,9\n")) == [
        ["a", "b"]
    ]


def test_sessions_and_replies_in_chat_logs(read):
    def asks(name, **more):
        return {"role": "assistant", "tool_calls": [{"function": {"name": name}}], **more}

    loose = [asks("x", session_id="A"), asks("x", session_id="B"), asks("y", session_id="A")]
    assert names(read(loose)) == [["x", "y"], ["x"]]
    exchange = {
        "request": {"messages": [asks("x")]},
        "response": {"choices": [{"message": asks("y")}]},
    }
    assert names(read(exchange)) == [["x", "y"]]
