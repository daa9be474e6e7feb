"""The logs in tests/cases/logs/agents, and other logs with the same kinds of trap."""

import json
from pathlib import Path

import pytest

from bpop import infer, read_traces
from bpop.traces.readers.prompts import prompt_in
from bpop.traces.selection import usable

CASES = Path(__file__).parents[2] / "cases" / "logs" / "agents"
ORDER = [("get_order", {"id": 7}, {"box": "b-19"}), ("ship", {"box": "b-19"}, {"sent": True})]


def outline(calls):
    """Names in order, with ! after a failed call and a sub-agent's calls in brackets."""
    inner = (f"({outline(call.inner)})" if call.inner else "" for call in calls)
    return " ".join(c.action + "!" * (not c.ok) + own for c, own in zip(calls, inner, strict=True))


def contents(run):
    return [(call.action, call.params, call.result) for call in run.calls]


def write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


@pytest.mark.parametrize(
    ("name", "calls", "asked"),
    [
        ("failures_in_text", "sql! python! write_log! add_page! send! get_order", "Ship order 7"),
        ("qwen_results_dropped", "write_file! read_file", "Fix a.py"),
        ("langfuse_span_typed_tools", "get_order pack ship", "Ship order 7"),
        ("claude_request_noise", "Bash", "Release version 1.4.2"),
        ("claude_slash_request", "Bash", "/release 1.4.2"),
        ("claude_rewind", "Read Edit", "Look at app.py\nChange x to 2"),
        ("gemini_rewind", "read_file replace", "Read a.txt\nFix the typo"),
        (
            "codex_subagent_rollout",
            "exec_command spawn_agent(read_logs) wait_agent apply_patch",
            "Fix the test",
        ),
        ("cursor_transcript", "Read StrReplace Shell StrReplace Shell", "Fix a.py"),
        ("opencode_export", "read edit!", "Fix a.py"),
        ("copilot_events", "view", "Fix a.py"),
        ("n8n_steps", "get_order ship", None),
    ],
)
def test_the_calls_and_the_request(name, calls, asked):
    (run,) = read_traces(CASES / name)
    assert (outline(run.calls), run.request, run.status) == (calls, asked, "success")


@pytest.mark.parametrize(
    ("name", "last_calls"),
    [
        ("qwen_results_dropped", [("read_file", {"file_path": "/w/a.py"}, "x=1")]),
        ("otel_content_on_chat_spans", ORDER),
        ("otel_chat_spans_only", ORDER),
        (
            "langfuse_wrappers",
            [
                ("mcp__shop__get_order", {"id": 7}, "b-19"),
                ("label", {"box": "b-19"}, "Étiquette 4"),
            ],
        ),
        (
            "claude_persisted_output",
            [("mcp__shop__list", {}, [{"id": n, "name": f"n{n}"} for n in range(3)])],
        ),
    ],
)
def test_arguments_and_results(name, last_calls):
    (run,) = traces = read_traces(CASES / name)
    assert contents(run)[-len(last_calls) :] == last_calls
    assert all(call.ok for call in run.calls[-len(last_calls) :])
    assert "neither arguments" not in " ".join(traces.notes)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("claude_rewind", "1 rewound call, which the user went back on: Write"),
        ("gemini_rewind", "1 rewound call, which the user went back on: write_file"),
        ("otel_chat_spans_only", "a model asks for tools, but no span records them"),
        ("langgraph_interrupt", "1 run stopped to wait for a person; --case session.id"),
    ],
)
def test_notes(name, note):
    assert note in " ".join(usable(read_traces(CASES / name)).notes)


def test_unrelated_runs_are_said_to_be_so_first(cli):
    first = cli("infer", CASES / "unrelated_runs_one_plan", "--iterations", 400).out.splitlines()[0]
    assert "procedures or more; use --group-by auto" in first


def test_code_that_was_read_masks_no_argument():
    traces = read_traces(CASES / "source_code_taken_for_secret")
    inputs = infer(traces, iterations=500, chains=2).plan().to_dict()["inputs"]
    assert inputs["add_field"]["type"]["value"] == "string"
    assert inputs["run_tests(npm test)"]["command"]["value"] == "npm test -- string.spec.ts"


def test_each_secret_is_a_slot_and_in_no_output(cli, tmp_path):
    ended = cli("infer", CASES / "secrets_stored", "--out", "plan", "--iterations", 500)
    stored = b"".join(file.read_bytes() for file in (tmp_path / "plan").iterdir())
    for secret in ("FAKE", "b91d26ab4a829a95", "a52f8b2b19b8f89a"):
        assert secret not in ended.out + ended.err
        assert secret.encode() not in stored
    inputs = json.loads((tmp_path / "plan" / "plan.json").read_text())["inputs"]
    assert [any(s.get("secret") for s in own.values()) for own in inputs.values()] == [True] * 13


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("grader_cases.json", (CASES / "stray_json_read_as_events/grader_cases.json").read_text()),
        ("scores.csv", "run,task,timestamp\n1,a,2026-01-01\n2,b,2026-01-02\n"),
        ("names.json", '["exact", "partial"]'),
        ("tools.json", '[{"tool": "ship", "parameters": {}}]'),
        ("policy.json", '{"id": "p", "actions": ["read", "write"]}'),
    ],
)
def test_a_stray_file_is_passed_over_unless_it_is_all_there_is(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read_traces(tmp_path)[0].calls
    log = CASES / "stray_json_read_as_events" / "runs.jsonl"
    (tmp_path / log.name).write_text(log.read_text())
    traces = read_traces(tmp_path)
    assert [outline(run.calls) for run in traces] == ["get_order ship"] * 2
    assert f"{name}: it does not look like a log" in traces.notes[-1]


def claude(name, parent, content, role="user", **more):
    message = {"role": role, "content": content}
    return {"uuid": name, "parentUuid": parent, "sessionId": "s", "message": message, **more}


def uses(name, parent):
    return claude(name, parent, [{"type": "tool_use", "id": name, "name": name}], "assistant")


def returns(name, content="ok"):
    return claude(
        f"{name}'", name, [{"type": "tool_result", "tool_use_id": name, "content": content}]
    )


def test_parallel_calls_and_a_compaction_are_no_rewind():
    lines = [claude("1", None, "Go"), uses("a", "1"), uses("b", "a"), returns("a"), returns("b")]
    lines += [{"uuid": "cut", "parentUuid": None, "type": "system", "subtype": "compact_boundary"}]
    lines += [claude("2", "cut", "So far", isCompactSummary=True), claude("3", "2", "Go on")]
    (run,) = read_traces([*lines, uses("c", "3"), returns("c")])
    assert (outline(run.calls), run.request) == ("a b c", "Go\nGo on")


def test_a_rewind_to_the_start_and_one_with_no_prompt_after_it():
    first = [claude("1", None, "Go"), uses("a", "1"), returns("a")]
    (run,) = read_traces([*first, claude("2", None, "Stop"), uses("b", "2"), returns("b")])
    assert (outline(run.calls), run.request) == ("b", "Stop")
    qwen = {"uuid": "r", "parentUuid": "a'", "type": "system", "subtype": "rewind"}
    (run,) = read_traces([*first, claude("2", "a'", "More"), uses("b", "2"), returns("b"), qwen])
    assert (outline(run.calls), run.request) == ("a", "Go")


def codex(said, *calls, output="ok"):
    yield {"payload": {"role": "user", "content": [{"type": "input_text", "text": said}]}}
    for name in calls:
        yield {"payload": {"type": "function_call", "call_id": name + said, "name": name}}
        yield {
            "payload": {"type": "function_call_output", "call_id": name + said, "output": output}
        }


def test_codex_rolls_back_the_turns_of_the_user():
    back = {"type": "event_msg", "payload": {"type": "thread_rolled_back", "num_turns": 2}}
    turns = [*codex("A", "a"), *codex("B", "b"), *codex("C", "c")]
    (run,) = read_traces([*turns, *codex("<turn_aborted>x</turn_aborted>"), back, *codex("D", "d")])
    assert (outline(run.calls), run.request) == ("a d", "A\nD")


@pytest.mark.parametrize(
    ("output", "ok"),
    [
        ("Script completed\nWall time 0.1 seconds\nOutput:\n7", True),
        ("Script failed\nWall time 0.1 seconds\nOutput:\n7", False),
        ([{"type": "input_text", "text": "Script failed\nWall time 1 seconds\nOutput:\n"}], False),
        ([{"type": "input_text", "text": "Exit code: 2\nWall time: 1 seconds\nOutput:\n"}], False),
        ("Wall time: 3.2 seconds\naborted by user", False),
    ],
)
def test_codex_reports(output, ok):
    assert read_traces(list(codex("Go", "exec", output=output)))[0].calls[0].ok == ok


def test_codex_sub_agents_nest_and_go_to_the_call_that_returned_them(tmp_path):
    def header(name, parent=None):
        source = {"subagent": {"thread_spawn": {"parent_thread_id": parent}}} if parent else "cli"
        return {"type": "session_meta", "payload": {"id": name, "source": source}}

    def spawns(name):
        return codex(name, "spawn_agent", output=json.dumps({"agent_id": name}))

    write(tmp_path / "1.jsonl", [header("g", "b"), *codex("Dig", "z")])
    write(tmp_path / "2.jsonl", [header("b", "p"), header("p"), *spawns("a"), *spawns("g")])
    write(tmp_path / "3.jsonl", [header("a", "p"), *codex("Look", "x", "y")])
    write(tmp_path / "4.jsonl", [header("p"), *spawns("a"), *spawns("b")])
    (run,) = read_traces(tmp_path)
    assert outline(run.calls) == "spawn_agent(x y) spawn_agent(spawn_agent(z))"


def test_gemini_and_cursor_keep_a_sub_agent_in_its_parents_folder(tmp_path):
    def gemini(session, kind, name):
        call = {"id": name, "name": name, "status": "success"}
        return [
            {"sessionId": session, "kind": kind},
            {"type": "gemini", "content": "", "toolCalls": [call]},
        ]

    def cursor(name, **given):
        return {
            "role": "assistant",
            "message": {"content": [{"type": "tool_use", "name": name, "input": given}]},
        }

    write(tmp_path / "chats" / "session.jsonl", gemini("g", "main", "invoke_agent"))
    write(tmp_path / "chats" / "g" / "k.jsonl", gemini("k", "subagent", "grep"))
    aborted = {"type": "turn_ended", "status": "error"}
    write(tmp_path / "p" / "p.jsonl", [cursor("Subagent"), aborted])
    write(
        tmp_path / "p" / "subagents" / "k.jsonl", [cursor("CallMcpTool", server="s", toolName="t")]
    )
    found = [(outline(run.calls), run.status) for run in read_traces(tmp_path)]
    assert found == [("invoke_agent(grep)", "success"), ("Subagent(mcp__s__t)", "error")]


def test_opencode_sub_agents_exit_codes_and_undo(tmp_path):
    def message(name, output="", **metadata):
        state = {"status": "completed", "input": {}, "output": output, "metadata": metadata}
        part = {"type": "tool", "callID": name, "tool": name, "state": state}
        return {"info": {"id": name, "role": "assistant"}, "parts": [part]}

    typed = [{"type": "text", "text": "Go"}, {"type": "text", "text": "x=1", "synthetic": True}]
    messages = [{"info": {"role": "user"}, "parts": typed}, message("task", "task_id: k")]
    messages += [message("bash", exit=1), message("write")]
    info = {"id": "p", "revert": {"messageID": "write"}}
    write(tmp_path / "p.json", [{"info": info, "messages": messages}])
    write(
        tmp_path / "k.json", [{"info": {"id": "k", "parentID": "p"}, "messages": [message("grep")]}]
    )
    (run,) = read_traces(tmp_path)
    assert (outline(run.calls), run.request) == ("task(grep) bash!", "Go")


def test_copilot_sub_agents_and_failures():
    def event(kind, agent=None, **data):
        return {"type": kind, "data": data, "agentId": agent}

    def call(name, agent=None, **end):
        yield event("tool.execution_start", agent, toolCallId=name, toolName=name)
        yield event("tool.execution_complete", agent, toolCallId=name, **end)

    events = [*call("ask", success=True), event("subagent.started", "k", toolCallId="ask")]
    events += call("grep", "k", success=True)
    events += call("edit", success=False, error={"message": "No match"})
    events += call("bash", success=True, result={"content": "no\n<exited with exit code 2>"})
    assert outline(read_traces(events)[0].calls) == "ask(grep) edit! bash!"


def test_n8n_failures_and_runs_without_steps():
    step = {"action": {"tool": "ship", "toolInput": {}}, "observation": '[{"error": "No box"}]'}
    traces = read_traces([{"intermediateSteps": [step]}, {"intermediateSteps": []}])
    assert [outline(run.calls) for run in traces] == ["ship!", ""]


@pytest.mark.parametrize(
    "notice",
    [
        "Error: result (91,000 characters) exceeds maximum allowed tokens. "
        "Output has been saved to C:\\Users\\ann\\s\\tool-results\\a.txt.\nFormat: JSON",
        "Output too large. Showing first 8. For full output see: /t/tool-results/a.txt\n[",
        "[\nThe tool call succeeded but the output was truncated. "
        "Full output saved to: /t/tool-results/a.txt\nUse Grep",
    ],
)
def test_a_saved_result_is_read_or_its_absence_noted(tmp_path, notice):
    log = write(tmp_path / "s.jsonl", [uses("a", None), returns("a", notice)])
    traces = read_traces(log)
    assert traces[0].calls[0].ok
    assert "1 result cut short" in traces.notes[-1]
    write(tmp_path / "s" / "tool-results" / "a.txt", [[{"type": "text", "text": "[7]"}]])
    assert read_traces(log)[0].calls[0].result == [7]


def test_a_log_cannot_have_other_files_read(tmp_path):
    private = write(tmp_path / "private.json", [[7]])
    (tmp_path / "tool-results").mkdir()
    for path in (private, "/t/tool-results/../private.json"):
        notice = f"<persisted-output>\nFull output saved to: {path}\n"
        log = write(tmp_path / "s.jsonl", [uses("a", None), returns("a", notice)])
        assert read_traces(log)[0].calls[0].result == notice


@pytest.mark.parametrize(
    ("blocks", "typed"),
    [
        (["<ide_opened_file>a.py</ide_opened_file>", "Fix it"], "Fix it"),
        (["Fix it\n<system-reminder>\nBe brief\n</system-reminder>"], "Fix it"),
        (["# AGENTS.md instructions for /w", "<environment_context>x</environment_context>"], ""),
        (
            ["# Context from my IDE setup:\n## Open tabs\n## My request for Codex:\nFix it"],
            "Fix it",
        ),
        (["<timestamp>Monday</timestamp>\n<user_query>\nFix it\n</user_query>"], "Fix it"),
        (["Fix @a.py", "\n--- Content from referenced files ---", "x=1"], "Fix @a.py"),
        (["[Request interrupted by user for tool use]"], ""),
        (["<task>Fix the <skill> tag</task>"], "<task>Fix the <skill> tag</task>"),
    ],
)
def test_only_what_the_user_typed_is_the_request(blocks, typed):
    assert prompt_in([{"type": "text", "text": text} for text in blocks]).text == typed


def test_a_pause_ends_when_a_later_trace_resumes():
    log = CASES / "langgraph_interrupt" / "spans.jsonl"
    spans = [json.loads(line) for line in log.read_text().splitlines()]
    assert [run.status for run in read_traces(spans)] == ["paused", "success"]
    for listed in (spans, spans[::-1]):
        (run,) = read_traces(listed, case="session.id")
        assert (outline(run.calls), run.status) == ("get_order refund", "success")
    spans[3]["events"][0]["attributes"]["exception.type"] = "KeyboardInterrupt"
    assert read_traces(spans, case="session.id")[0].status == "failed"


def test_a_paused_tool_made_no_call_and_a_handover_is_no_failure():
    def tool(name, second, message=None):
        at = f"2026-03-02T10:00:0{second}Z"
        level = {"level": "ERROR" if message else "DEFAULT", "statusMessage": message}
        return {
            "id": at,
            "traceId": "t",
            "type": "TOOL",
            "name": name,
            "startTime": at,
            "endTime": at,
        } | level

    paused = tool("pay", 1, "(Interrupt(value='Sure?'),)")
    (run,) = read_traces([paused, tool("pay", 2), tool("transfer", 3, "ParentCommand(...)")])
    assert (outline(run.calls), run.status) == ("pay! pay transfer", "success")


def test_a_models_spread_attributes_give_this_traces_calls_and_no_earlier_ones():
    def asks(prefix, key):
        call = f"{prefix}.message.tool_calls.0.tool_call"
        return {f"{call}.id": key, f"{call}.function.name": key, f"{call}.function.arguments": "{}"}

    def heard(*keys):
        found = {}
        for at, key in enumerate(keys):
            found |= asks(f"llm.input_messages.{2 * at}", key)
            answer = {"role": "tool", "tool_call_id": key, "content": f"did {key}"}
            found |= {f"llm.input_messages.{2 * at + 1}.message.{k}": v for k, v in answer.items()}
        return found

    earlier = heard("old") | {"llm.input_messages.2.message.content": "Done"}
    attributes = [earlier | asks("llm.output_messages.0", "new"), heard("old", "new")]
    spans = [{"trace_id": "t", "span_id": n, "attributes": own} for n, own in enumerate(attributes)]
    assert contents(read_traces(spans)[0]) == [("new", {}, "did new")]


def test_a_models_messages_that_are_cut_short_are_noted_and_are_no_request():
    attributes = {"gen_ai.operation.name": "chat", "gen_ai.input.messages": '[{"role": "us'}
    traces = read_traces([{"trace_id": "t", "span_id": "1", "attributes": attributes}])
    assert traces[0].request is None
    assert "Could not read the messages of 1 model span" in " ".join(traces.notes)


def test_the_envelope_of_boto3_comes_off_in_every_kind_of_log():
    reply = {"VpcId": "vpc-1", "ResponseMetadata": {"HTTPStatusCode": 200}}
    logs = (
        [[{"action": "a", "result": reply}]],
        [{"case": "1", "activity": "a", "result": reply}],
        [uses("a", None), returns("a", repr(reply))],
    )
    assert [read_traces(log)[0].calls[0].result for log in logs] == [{"VpcId": "vpc-1"}] * 3
