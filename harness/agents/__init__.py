"""Sandboxes that measure plans learned from agents' logs: a public benchmark, and our own."""

from harness.agents.procedures import Habits, Procedure
from harness.agents.sandbox import Case, Sandbox, ToolError, Write
from harness.agents.telecom import Telecom

__all__ = ["Case", "Habits", "Procedure", "Sandbox", "Telecom", "ToolError", "Write"]
