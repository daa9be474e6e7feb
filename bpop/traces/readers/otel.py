"""The earlier home of two functions that now read the spans of every dialect."""

from bpop.traces.readers.spans import is_telemetry, read_spans

__all__ = ["is_telemetry", "read_spans"]
