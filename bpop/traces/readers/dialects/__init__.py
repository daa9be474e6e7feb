"""Where each framework puts its calls. A dialect is one short file, listed here.

A dialect of messages has `events(node)`, which is offered every message and each of its parts, and
yields what it recognises. A dialect of traces has `span(node)`, which gives None for a stranger.
"""

from collections.abc import Callable, Iterator

from bpop.traces.readers.dialects import (
    anthropic,
    atif,
    bedrock,
    codex,
    copilot,
    cursor,
    gemini,
    genai,
    jaeger,
    langchain,
    langfuse,
    langsmith,
    mcp,
    mlflow,
    n8n,
    openai,
    openai_agents,
    opencode,
    openhands,
    otel,
    phoenix,
    pydantic_ai,
    responses,
    vercel,
)
from bpop.traces.readers.vocabulary import Event, Node, Span

# The first that knows a node reads it, so the most general comes last.
MESSAGES: dict[str, Callable[[Node], Iterator[Event]]] = {
    "MCP messages": mcp.events,
    "ATIF steps": atif.events,
    "OpenHands events": openhands.events,
    "Codex events": codex.events,
    "Copilot CLI events": copilot.events,
    "Cursor messages": cursor.events,
    "OpenCode messages": opencode.events,
    "n8n steps": n8n.events,
    "OpenTelemetry messages": genai.events,
    "OpenAI response items": responses.events,
    "Anthropic messages": anthropic.events,
    "Gemini messages": gemini.events,
    "Bedrock messages": bedrock.events,
    "Vercel AI messages": vercel.events,
    "pydantic-ai messages": pydantic_ai.events,
    "LangChain messages": langchain.events,
    "chat messages": openai.events,
}
TRACES: dict[str, Callable[[Node], Span | None]] = {
    "LangSmith runs": langsmith.span,
    "Langfuse observations": langfuse.span,
    "OpenAI Agents spans": openai_agents.span,
    "Jaeger spans": jaeger.span,
    "MLflow spans": mlflow.span,
    "Phoenix spans": phoenix.span,
    "OpenTelemetry spans": otel.span,
}
