"""Pairing, wrappers, outcomes and transcripts, on the shapes that tests/cases/logs lacks."""

import json

import pandas as pd
import pytest

from bpop import InputError, read_traces
from bpop.traces.failure import failure_in
from bpop.traces.readers.payloads import arguments_of, result_of
from bpop.traces.selection import usable


def text(value, kind="text"):
    return {"type": kind, "text": value}


def asks(key, name, **arguments):
    call = {"id": key, "function": {"name": name, "arguments": json.dumps(arguments)}}
    return {"role": "assistant", "tool_calls": [call]}


def answers(key, content):
    return {"role": "tool", "tool_call_id": key, "content": content}


def summary(trace):
    return [(call.action, call.params, call.result, call.ok) for call in trace.calls]


def write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


@pytest.mark.parametrize(
    "result",
    [
        "Error: denied",
        "  error executing tool pay",
        "KeyError: 'id'",
        "Traceback (most recent call last):",
        "An error occurred while running the tool.",
        '{"error": {"message": "denied"}}',
        {"isError": True},
        {"ok": False},
        {"success": False, "id": 7},
        {"status": "error", "error_message": "denied"},
        {"status": "failed", "reason": "declined"},
        {"data": None, "errors": [{"message": "denied"}]},
        {"exit_code": 2, "stderr": "denied"},
        *("Database error: locked", "GitHub API error: 404 Not Found", "### Error\nNo such tab"),
        *("❌ Failed to send", "Permission denied", "403 Forbidden", "Invalid arguments: no id"),
        *("Request failed with status code 502", "Command timed out after 30 s"),
        *("apply_patch verification failed: no such line", "exec_command failed: sandbox"),
        *("patch rejected by user", "unsupported call: shell", "Unknown tool: send"),
        *("bash: jq: command not found", "ENOENT: no such file or directory, open 'a'"),
        *("Exit code 1\nno", "<returncode>2</returncode>", "no\n<exited with exit code 1>"),
        "Output: no\nExit Code: 2\nProcess Group PGID: 9",
        "Command: ls\nError: (none)\nExit Code: 2\nSignal: (none)\nBackground PIDs: (none)",
        "=== STDOUT ===\n" + "x\n" * 500 + "=== EXECUTION INFO ===\nReturn code: 1\nTimeout: 9",
        "=== EXECUTION TIMEOUT ===\nExecution timed out after 30 seconds",
        {"message": "Not Found", "documentation_url": "https://docs.example", "status": "404"},
        {"code": "invalid_id", "message": "Invalid ID.", "data": {"status": 404}},
    ],
)
def test_results_that_say_they_failed(result):
    assert failure_in(result)


@pytest.mark.parametrize(
    "result",
    [
        *(None, 0, [], "", "Errors: 0", "Error rate: 2%", "Error: none", "No error was found"),
        *({"error": value} for value in (None, "", False, 0.03)),
        *({"status": word} for word in ("cancelled", "failed", "denied")),
        {"passed": False},
        {"eligible": False, "reason": "too late"},
        {"id": "vm-1", "status": "error"},
        {"errors": ["line 3: unused import"]},
        {"container": "web", "exit_code": 137},
        *(
            "Last error: timeout",
            "Standard error: 0.3",
            "Validation error: 0.12",
            "Sync error: none",
        ),
        *("Logged error: disk full", "Build failed: 2 tests", "Payment failed: card declined"),
        *("test_login failed: timeout", "Permission denied errors are rare", "# Error codes"),
        *("404 orders", "Could not find a cheaper flight", "Forbidden Planet", "Exit code: 0\nok"),
        "10:00 start\nError: disk full\nProcess completed with exit code 1.",
        "Name: web\nState: Terminated\nExit Code: 137",
        "=== STDERR ===\nwarning: old\n=== EXECUTION INFO ===\nReturn code: 0",
        "Output: Exit Code: 1\nExit Code: 0",
        {"url": "https://shop.example", "status": 404, "message": "Not Found"},
        {"status": 404},
        {"code": 200, "message": "OK"},
        {"code": 450, "message": "Shipped", "data": {"box": "b-19"}},
        {"type": "error", "message": "A line of the log"},
    ],
)
def test_results_that_are_data(result):
    assert failure_in(result) is None


@pytest.mark.parametrize(
    ("logged", "value", "failed"),
    [
        ("{'id': 7, 'tags': ('a',)}", {"id": 7, "tags": ["a"]}, False),
        (json.dumps(json.dumps({"id": 7})), {"id": 7}, False),
        ([text("one"), text("two", "output_text")], "one\ntwo", False),
        ([text('{"id": 1}'), text('{"id": 2}')], [{"id": 1}, {"id": 2}], False),
        ({"content": [text("no")], "isError": True}, "no", True),
        ({"content": [text("7")], "structuredContent": {"result": 7}}, 7, False),
        ({"type": "tool", "content": "no", "tool_call_id": "c", "status": "error"}, "no", True),
        ("content='{\"id\": 7}' name='a' tool_call_id='c'", {"id": 7}, False),
        ("content='no' tool_call_id='c' status='error'", "no", True),
        (
            {"type": "text", "text": "hi", "author": "a"},
            {"type": "text", "text": "hi", "author": "a"},
            False,
        ),
        ("[1] a footnote", "[1] a footnote", False),
        ("{1, 2}", "{1, 2}", False),
    ],
)
def test_wrappers_come_off_a_result(logged, value, failed):
    assert result_of(logged) == (value, failed)


def test_wrappers_come_off_arguments():
    assert arguments_of({"args": [1, 2], "kwargs": {"c": 3}}, ["a"]) == {"a": 1, "arg1": 2, "c": 3}
    assert arguments_of("lamp", ["item"]) == {"item": "lamp"}
    assert arguments_of({"args": ["-l"]}) == {"args": ["-l"]}


def test_a_result_within_a_reply_ends_the_turn():
    uses = [{"type": "server_tool_use", "id": n, "name": n, "input": {}} for n in "abc"]
    found = {"type": "web_search_tool_result", "tool_use_id": "a", "content": []}
    refused = {"type": "web_fetch_tool_result", "tool_use_id": "b"}
    refused["content"] = {"type": "web_fetch_tool_result_error", "error_code": "too_large"}
    (trace,) = read_traces([{"role": "assistant", "content": [*uses[:2], found, refused, uses[2]]}])
    assert [(c.turn, c.ok, c.answered) for c in trace.calls] == [
        (1, True, True),
        (1, False, True),
        (2, False, False),
    ]


def test_every_kind_of_openai_call():
    exited = [{"stdout": "", "stderr": "no", "outcome": {"type": "exit", "exit_code": 1}}]
    items = [
        {"type": "mcp_call", "id": "1", "name": "a", "arguments": "{}", "output": "[1]"},
        {"type": "mcp_call", "id": "2", "name": "b", "arguments": "{}", "error": "denied"},
        {"type": "shell_call", "call_id": "3", "action": {"commands": ["ls"]}},
        {"type": "shell_call_output", "call_id": "3", "output": exited},
        {"type": "apply_patch_call", "call_id": "4", "operation": {"path": "x"}},
        {"type": "apply_patch_call_output", "call_id": "4", "status": "completed"},
        {"role": "assistant", "tool_calls": [{"id": "5", "custom": {"name": "c", "input": "hi"}}]},
        {
            "type": "function_call_output",
            "call_id": "5",
            "output": [text("Error: no", "input_text")],
        },
    ]
    (trace,) = read_traces(items)
    assert [(c.action, c.params, c.ok, c.turn) for c in trace.calls] == [
        ("a", {}, True, 1),
        ("b", {}, False, 2),
        ("shell", {"commands": ["ls"]}, False, 3),
        ("apply_patch", {"path": "x"}, True, 4),
        ("c", {"input": "hi"}, False, 5),
    ]


def test_codex_reports_come_off_and_its_events_mark_failures():
    def call(key, output, *between):
        yield {"type": "function_call", "call_id": key, "name": key, "namespace": "mcp__shop"}
        yield from between
        yield {"type": "function_call_output", "call_id": key, "output": output}

    report = "Wall time: 0.1 seconds\nOutput:"
    item = {"type": "McpToolCall", "id": "b", "status": "failed"}
    payloads = [
        *call("a", [text(report, "input_text"), text("[1]", "input_text")]),
        *call("b", f"{report}\nbusy", {"type": "item_completed", "item": item}),
        *call("c", f"Exit code: 2\n{report}\nno such file"),
    ]
    (trace,) = read_traces([{"payload": payload} for payload in payloads])
    assert [(c.action, c.result, c.ok) for c in trace.calls] == [
        ("mcp__shop__a", [1], True),
        ("mcp__shop__b", None, False),
        ("mcp__shop__c", "no such file", False),
    ]


def test_gemini_cli_writes_a_message_again_as_it_grows():
    fenced = {"output": '<untrusted_context>\n{"id": 7}\n</untrusted_context>'}
    call = {"id": "c", "name": "a", "args": {}, "status": "success"}
    call["result"] = [{"functionResponse": {"response": fenced}}]
    reply = {"id": "m", "type": "gemini", "content": ""}
    lines = [{"sessionId": "s"}, {"$set": {"messages": [{"type": "user", "content": "Go"}]}}]
    (trace,) = read_traces([*lines, reply, *[reply | {"toolCalls": [call]}] * 2])
    assert (trace.id, trace.request, summary(trace)) == ("s", "Go", [("a", {}, {"id": 7}, True)])


def test_without_ids_results_go_by_name_and_order():
    def parts(kind, key, *pairs):
        return {"role": "model", "parts": [{kind: {"name": n, key: {"v": v}}} for n, v in pairs]}

    (trace,) = read_traces(
        [
            parts("functionCall", "args", ("a", 1), ("b", 2), ("a", 3)),
            parts("functionResponse", "response", ("b", 2), ("a", 1), ("a", 3)),
        ]
    )
    assert [c.result for c in trace.calls] == [{"v": 1}, {"v": 2}, {"v": 3}]


def test_the_parts_of_a_vercel_interface():
    done = {"type": "tool-a", "toolCallId": "1", "state": "output-available", "input": {}}
    failed = {"type": "dynamic-tool", "toolName": "b", "toolCallId": "2", "state": "output-error"}
    (trace,) = read_traces([{"role": "assistant", "parts": [done | {"output": [1]}, failed]}])
    assert summary(trace) == [("a", {}, [1], True), ("b", {}, None, False)]


def test_openhands_saves_an_event_a_file(tmp_path):
    for number in range(12):
        action = {"kind": "ActionEvent", "source": "agent", "tool_name": f"t{number // 2}"}
        action["tool_call"] = {"arguments": '{"n": 1, "summary": "for the user"}'}
        seen = {"kind": "ObservationEvent", "source": "environment"}
        seen["observation"] = {"content": [text("ok")], "is_error": number == 11}
        event = (action, seen)[number % 2] | {"tool_call_id": f"c{number // 2}"}
        write(tmp_path / "events" / f"{number}.json", [event])
    (trace,) = read_traces(tmp_path)
    assert summary(trace) == [(f"t{n}", {"n": 1}, "ok", n < 5) for n in range(6)]


def test_mcp_lines_with_a_prefix(tmp_path):
    tools = [{"name": "a", "annotations": {"readOnlyHint": True}}]
    session = [
        {"id": 0, "method": "initialize"},
        {"id": 1, "result": {"tools": tools}},
        *({"id": n, "method": "tools/call", "params": {"name": n}} for n in "ab"),
        {"id": "b", "error": {"code": -32602}},
        {"id": "a", "result": {"content": [text("[1]")]}},
    ]
    lines = (
        f"12:00 [info] Message: {json.dumps({'jsonrpc': '2.0'} | m)} {{ x }}\n" for m in session
    )
    (tmp_path / "mcp.log").write_text("starting\n" + "".join(lines) * 2)
    for trace in (traces := read_traces(tmp_path / "mcp.log")):
        found = [(c.action, c.ok, c.turn, c.read_only) for c in trace.calls]
        assert found == [("a", True, 1, True), ("b", False, 1, None)]
    assert len(traces) == 2


def test_what_is_not_understood_is_counted():
    broken = {"role": "assistant", "tool_calls": [{"id": "2", "name": "b", "arguments": '{"x": '}]}
    strange = {"role": "assistant", "content": [{"type": "quantum_call", "name": "c"}]}
    messages = [asks("1", "a"), answers("1", "ok"), broken, strange, answers("9", "whose?")]
    notes = " ".join(read_traces([{"messages": messages}]).notes)
    assert "Could not read the arguments of 1 call: b (1)." in notes
    assert "steps may be missing: quantum_call (1)." in notes
    assert "1 result whose call is not in the log" in notes
    with pytest.raises(InputError, match=r"none of their calls .* quantum_call"):
        read_traces([strange])


def test_an_unknown_export_of_spans_is_no_table():
    zipkin = [{"traceId": "t", "id": "1", "parentId": "0", "name": "chat", "timestamp": 1}]
    for log in (zipkin, pd.DataFrame(zipkin)):
        with pytest.raises(InputError, match=r"export of spans.*--activity"):
            read_traces(log)
    assert read_traces(zipkin, activity="name")[0].calls[0].action == "chat"


@pytest.mark.parametrize(
    ("record", "succeeded", "decider"),
    [
        ({"status": "handed_back"}, False, "status"),
        ({"status": "completed", "resolved": False}, False, "status, resolved"),
        (
            {"verifier_result": {"rewards": {"reward": 0}}},
            False,
            "verifier_result.rewards.reward>=1",
        ),
        ({"score": 0.5}, False, "score>=1"),
        ({"passed": True, "score": 0.5}, True, "passed"),
        ({"scores": {"match": {"value": "I"}}}, False, "scores.match"),
        ({"customer": {"success": False}, "score": 87}, True, None),
    ],
)
def test_the_outcome_and_what_decided_it(record, succeeded, decider):
    traces = read_traces([{"calls": ["a"], **record}])
    assert (traces[0].status == "success") == succeeded
    assert (f"decided by {decider}." if decider else "Nothing says") in traces.notes[0]


def test_an_empty_verdict_is_no_success_where_others_have_one():
    judged, blank = ({"calls": ["a"], "reward_info": info} for info in ({"reward": 1}, None))
    assert [t.status for t in read_traces([judged, blank])] == ["success", "no reward_info"]
    assert read_traces([blank])[0].status == "success"


def test_the_user_can_name_the_outcome():
    runs = [{"calls": ["a"], "status": "odd", "judge": {"grade": n}} for n in (9, 3, None)]
    statuses = [trace.status for trace in read_traces(runs, success="judge.grade >= 7")]
    assert statuses == ["success", "failed", "no judge.grade"]
    assert read_traces(runs, success="status=odd")[0].status == "success"
    with pytest.raises(InputError, match="9 is neither a yes nor a no"):
        read_traces(runs, success="judge.grade")
    with pytest.raises(InputError, match="did you mean 'judge'"):
        read_traces(runs, success="jugde")
    rows = [(1, "a", None), (1, "b", "yes"), (2, "a", "no")]
    table = read_traces(pd.DataFrame(rows, columns=["case", "activity", "ok"]), success="ok")
    assert [(t.status, t.calls[0].ok) for t in table] == [("success", True), ("failed", True)]


def test_the_request_and_the_record():
    said = [{"role": "user", "content": "Hi"}, {"role": "user", "content": [text("Refund A")]}]
    record = {"tags": ["x"], "task": {"goal": "G"}, "ticket": None}
    spoken, filed = read_traces([record | {"messages": said}, {"query": "Q", "messages": said}])
    assert (spoken.request, spoken.fields, filed.request) == ("Hi\nRefund A", record, "Q")
    assert read_traces([record | {"calls": ["a"]}], request_field="task.goal")[0].request == "G"
    with pytest.raises(InputError, match="--request-field"):
        read_traces([record | {"calls": ["a"]}], request_field="goal")


def transcript(session, names, first=0, **more):
    for number, name in enumerate(names, first):
        key, line = f"toolu_{name:0>10}", {"sessionId": session, **more}
        use = {"type": "tool_use", "id": key, "name": name, "input": {"prompt": "Look"}}
        result = {"type": "tool_result", "tool_use_id": key, "content": "ok"}
        for role, block in (("assistant", use), ("user", result)):
            message = {"role": role, "content": [block]}
            yield line | {"uuid": f"{name}-{role}", "timestamp": f"T{number}", "message": message}


def test_a_session_resumed_in_a_copy_is_one_run(tmp_path):
    write(tmp_path / "z.jsonl", list(transcript("first", "abc"))[:-1])
    write(tmp_path / "b.jsonl", [{"type": "summary"}, *transcript("second", "abcd")])
    write(tmp_path / "a.jsonl", transcript("third", "de", first=3))
    write(tmp_path / "y.jsonl", transcript("other", "xy"))
    found = ["".join(c.action for c in trace.calls) for trace in usable(read_traces(tmp_path))]
    assert sorted(found) == ["abcde", "xy"]


def test_a_delegated_agents_calls_go_inside_the_call_that_started_it(tmp_path):
    write(tmp_path / "s.jsonl", transcript("s", ["Task", "z"]))
    side = {"isSidechain": True, "agentId": "1"}
    task = {"sessionId": "s", "message": {"role": "user", "content": "Look"}, **side}
    write(tmp_path / "s" / "agent.jsonl", [task, *transcript("s", "xy", **side)])
    traces = read_traces(tmp_path)
    assert [[call.action for call in trace.calls] for trace in traces] == [["Task", "z"]]
    (uncovered,) = usable(traces, ignore=["Task"])
    assert [(call.action, call.turn) for call in uncovered.calls] == [("x", 1), ("y", 2), ("z", 3)]


def test_a_log_of_requests_holds_each_run_once():
    def requests(run):
        one, two = f"call_{run}{'1' * 20}", f"call_{run}{'2' * 20}"
        messages = [asks(one, "a"), answers(one, "ok"), asks(two, "b"), answers(two, "ok")]
        return [{"messages": messages[:size]} for size in range(1, 5)]

    traces = read_traces(requests("x") + requests("y"))
    assert [[call.ok for call in trace.calls] for trace in traces] == [[True, True]] * 2


def span(key, parent, attributes, **more):
    return {
        "trace_id": "t" * 32,
        "span_id": key,
        "parent_id": parent,
        "attributes": attributes,
    } | more


def test_failures_that_a_span_hides(tmp_path):
    agent = span("2", "1", {"gen_ai.operation.name": "invoke_agent"}, status={"code": 2})
    tool = span("3", "2", {"gen_ai.tool.name": "a", "output.value": '{"isError": true}'})
    write(tmp_path / "1.json", [{"resourceSpans": []}, {"resourceLogs": [{}]}, span("1", "", {})])
    write(tmp_path / "2.json", [agent, tool])
    (trace,) = read_traces(tmp_path)
    assert (trace.status, [call.ok for call in trace.calls]) == ("failed", [False])


@pytest.mark.parametrize(
    "attributes",
    [
        {"ai.toolCall.name": "a", "ai.toolCall.args": '{"q": 1}', "ai.toolCall.result": "[2]"},
        {
            f"traceloop.{key}": value
            for key, value in {
                "span.kind": "tool",
                "entity.name": "a",
                "entity.input": '{"args": [], "kwargs": {"q": 1}}',
                "entity.output": "[2]",
            }.items()
        },
    ],
)
def test_other_conventions_for_a_tool_span(attributes):
    assert summary(read_traces([span("1", "", attributes)])[0]) == [("a", {"q": 1}, [2], True)]


def test_the_model_names_the_only_argument_of_a_tool():
    prefix = "llm.output_messages.0.message.tool_calls.0.tool_call.function"
    model = span("1", "", {f"{prefix}.name": "a", f"{prefix}.arguments": '{"item": "x"}'})
    tool = span("2", "1", {"tool.name": "a", "input.value": "lamp"})
    assert read_traces([model, tool])[0].calls[0].params == {"item": "lamp"}
    assert "a model asks for tools" in " ".join(read_traces([model]).notes)


def test_an_xes_classifier_names_activities(tmp_path):
    event = '<event><string key="step name" value="a"/><string key="by" value="b"/></event>'
    log = tmp_path / "log.xes"
    log.write_text(f"<log><classifier keys=\"'step name' by\"/><trace>{event}</trace></log>")
    assert read_traces(log)[0].calls[0].action == "a+b"
    log.write_text(f"<log><trace>{event}</trace></log>")
    with pytest.raises(InputError, match="pass --activity"):
        read_traces(log)


def test_calls_beside_a_conversation_and_under_other_names():
    said = [{"role": "user", "content": "Go"}]
    beside = {"messages": said, "span_id": "s", "tool_calls": [{"name": "a", "args": {}}]}
    steps = {"steps": [{"tool": "b", "observation": "Error: no"}]}
    spelled = {
        "messages": [
            asks("1", "c") | {"role": "Planner"},
            answers("1", "ok") | {"role": "MessageRole.TOOL"},
        ]
    }
    traces = read_traces([beside, steps, spelled])
    assert [summary(trace) for trace in traces] == [
        [("a", {}, None, True)],
        [("b", None, "Error: no", False)],
        [("c", {}, "ok", True)],
    ]
    assert traces[0].request == "Go"


def test_a_data_frame_of_runs_and_an_outcome_around_spans():
    frame = pd.DataFrame({"reward": [1, 0], "messages": [[asks("1", "a"), answers("1", "")]] * 2})
    assert [trace.status for trace in read_traces(frame)] == ["success", "failed"]
    export = {"passed": False, "spans": [span("1", "", {"tool.name": "a"})]}
    assert read_traces(export)[0].status == "failed"
