"""Plans and tools in agent frameworks. A test skips unless its framework is installed."""

import asyncio
import json
from functools import partial
from types import SimpleNamespace

import pytest

from bpop.errors import InputError
from bpop.plan import terms as t
from bpop.plan.model import Plan
from executors import as_tool, run

ADD = Plan(actions=("add",))
GIVEN = {"title": "Lamp", "fields": {"size": 2}, "tags": ["a"], "extra": 7, "pair": [1, 2]}


def add(a: int):
    return a + 1


def file_item(title: str, fields: dict, tags: list, extra, pair: tuple[int, int]):
    return [title, fields, tags, extra, pair]


@pytest.fixture
def function():
    inputs = {"file_item": {name: t.Slot(name=name, type="either") for name in GIVEN}}
    plan = Plan(name="filing", actions=("file_item",), inputs=inputs)
    return as_tool(plan, [file_item], journals=None)


def result_in(outcome):
    assert outcome["status"] == "success", outcome
    return outcome["calls"][0]["result"]


def untyped(schema):
    """The parts of a schema that say no type, which OpenAI refuses."""
    parts = [*schema.get("anyOf", ()), *schema.get("properties", {}).values()]
    parts += [schema.get("items", {})] if schema.get("type") == "array" else []
    own = [] if "type" in schema or "anyOf" in schema else [schema]
    return own + [found for part in parts for found in untyped(part)]


def test_every_argument_has_a_type_and_a_free_object_goes_as_text(function):
    from langchain_core.tools import tool
    from langchain_core.utils.function_calling import convert_to_openai_tool

    schema = convert_to_openai_tool(tool(function))["function"]["parameters"]
    assert untyped(schema) == []
    assert schema["properties"]["fields"]["type"] == "string"
    assert "\nArgs:\n    request: " in function.__doc__
    for fields in (GIVEN["fields"], json.dumps(GIVEN["fields"])):
        assert result_in(tool(function).invoke(GIVEN | {"fields": fields})) == [*GIVEN.values()]
    assert "fields breaks the rule type" in function(**GIVEN | {"fields": "{size"})["error"]


def test_smolagents_takes_a_plan(function):
    smolagents = pytest.importorskip("smolagents")
    assert result_in(smolagents.tool(function)(**GIVEN)) == [*GIVEN.values()]


def test_openai_agents_takes_a_plan_in_strict_mode(function, monkeypatch):
    monkeypatch.setenv("OPENAI_AGENTS_DISABLE_TRACING", "1")
    agents = pytest.importorskip("agents", exc_type=ImportError)
    tool = agents.function_tool(function)
    assert (tool.strict_json_schema, untyped(tool.params_json_schema)) == (True, [])
    sent = json.dumps(GIVEN | {"fields": '{"size": 2}', "request": None})
    context = agents.tool_context.ToolContext(
        None, tool_name="filing", tool_call_id="1", tool_arguments=sent
    )
    assert result_in(asyncio.run(tool.on_invoke_tool(context, sent))) == [*GIVEN.values()]


def test_pydantic_ai_takes_a_plan(function):
    schema = pytest.importorskip("pydantic_ai").Tool(function).function_schema
    assert untyped(schema.json_schema) == []
    assert result_in(function(**schema.validator.validate_python(GIVEN))) == [*GIVEN.values()]


@pytest.mark.parametrize(
    ("framework", "setting", "value"),
    [
        ("agents", "is_enabled", False),
        ("agents", "is_enabled", lambda context, agent: False),
        ("agents", "tool_output_guardrails", [object()]),
        ("pydantic_ai", "args_validator", lambda context, a: None),
        ("pydantic_ai", "prepare", lambda context, definition: None),
    ],
)
@pytest.mark.parametrize("real", [False, True])
def test_a_safeguard_is_not_passed_by(framework, setting, value, real):
    make = partial(SimpleNamespace, name="add", description="", function=add, is_enabled=True)
    if real:
        module = pytest.importorskip(framework)
        make = partial(module.function_tool if framework == "agents" else module.Tool, add)
    assert result_in(run(ADD, [make()], slots={"a": 1}, journals=None)) == 2
    with pytest.raises(InputError, match=f"sets {setting}"):
        run(ADD, [make(**{setting: value})], slots={"a": 1}, journals=None)


def test_a_method_is_no_safeguard():
    class Adder:
        def prepare(self):
            pass

        def __call__(self, a: int):
            return a + 1

    assert result_in(run(ADD, {"add": Adder()}, slots={"a": 1}, journals=None)) == 2


class LazyTool:
    is_initialized = False

    def __call__(self, **arguments):
        if not self.is_initialized:
            self.setup()
        return self.forward(**arguments)


@pytest.mark.parametrize("real", [False, True])
def test_a_tool_of_smolagents_is_set_up(real):
    class Add(pytest.importorskip("smolagents").Tool if real else LazyTool):
        name, description, output_type = "add", "Add.", "integer"
        inputs = {"a": {"type": "integer", "description": "A number."}}  # noqa: RUF012

        def setup(self):
            self.step, self.is_initialized = 5, True

        def forward(self, a: int):
            return a + self.step

    assert result_in(run(ADD, [Add()], slots={"a": "1"}, journals=None)) == 6


@pytest.mark.parametrize("real", [False, True])
def test_a_tool_return_gives_its_value_and_not_the_apps_metadata(real):
    wrapper = type("ToolReturn", (SimpleNamespace,), {})
    wrapper = pytest.importorskip("pydantic_ai").ToolReturn if real else wrapper
    tools = {"add": lambda: wrapper(return_value={"id": 7}, metadata={"row": "internal"})}
    report = run(ADD, tools, journals=None)
    assert (result_in(report), "internal" in json.dumps(report)) == ({"id": 7}, False)


def test_a_context_is_bound_to_the_wrapped_function():
    agents = pytest.importorskip("agents")

    @agents.function_tool
    def add(context: agents.RunContextWrapper, a: int):
        return a + context.context

    bound = partial(add.__wrapped__, agents.RunContextWrapper(context=3))
    assert result_in(run(ADD, [bound], slots={"a": 1}, journals=None)) == 4
