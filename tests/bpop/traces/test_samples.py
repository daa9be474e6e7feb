"""Files written by other tools, against counts taken from their text without the readers."""

import pytest

from bpop import InputError, read_traces

# Runs, successful runs, calls, and calls that failed or were never answered.
COUNTS = {
    "adk_session.json": (1, 1, 2, 0),
    "anthropic_parallel_tool_use.json": (1, 1, 4, 0),
    "anyagent_openai.json": (1, 1, 2, 0),
    "atif_trajectory.json": (1, 1, 2, 1),
    "gemini_cli.json": (1, 1, 3, 0),
    "gemini_request.json": (1, 1, 1, 0),
    "inspect_tool_error.json": (1, 1, 0, 0),
    "interval_event_log.csv": (1266, 1266, 8109, 0),
    "jaeger_agent.json": (1, 1, 0, 0),
    "langfuse_langgraph.json": (1, 1, 1, 0),
    "roadtraffic100traces.csv": (100, 100, 390, 0),
    "roadtraffic100traces.xes": (100, 100, 390, 0),
    "running-example.csv": (6, 6, 42, 0),
    "running-example.xes": (6, 6, 42, 0),
    "smolagents_spans.json": (1, 1, 2, 0),
    "strands_messages.json": (6, 6, 9, 1),
    "tau2_results.json": (10, 8, 14, 0),
    "taubench_airline.json": (8, 6, 71, 0),
    "tempo_otlp_batches.json": (1, 1, 1, 0),
    "../agents/retail.jsonl": (422, 320, 3180, 148),
    "../agents/telecom.jsonl": (80, 54, 1215, 2),
}


@pytest.mark.parametrize("name", COUNTS)
def test_counts(samples, name):
    traces = read_traces(samples / name)
    calls = [call for trace in traces for call in trace.calls]
    successes = sum(trace.status == "success" for trace in traces)
    assert (len(traces), successes, len(calls), sum(not call.ok for call in calls)) == COUNTS[name]


def test_a_workflow_without_start_times_is_refused(samples):
    with pytest.raises(InputError, match=r"22 tasks but no real start times"):
        read_traces(samples / "srasearch-chameleon-10a-001.json")
