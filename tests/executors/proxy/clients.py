"""Agents as each library's documentation writes them. All that they know of BPOP is a base URL.

Each takes that URL, the request and plain functions as tools, and returns the final message.
"""

import asyncio
import inspect
import json
import os

os.environ["OPENAI_AGENTS_DISABLE_TRACING"] = "true"  # it would upload its traces
os.environ["LANGSMITH_TRACING"] = "false"

KEY = "sk-test-0123456789abcdef"
MAX_TURNS = 60
_TYPES = {str: "string", int: "integer", float: "number"}


def schema_of(tool):
    parameters = inspect.signature(tool).parameters.values()
    properties = {
        p.name: {"type": _TYPES[p.annotation]} if p.annotation in _TYPES else {} for p in parameters
    }
    required = [p.name for p in parameters if p.default is p.empty]
    return {"type": "object", "properties": properties, "required": required}


def called(tools, name, arguments):
    try:
        result = next(tool for tool in tools if tool.__name__ == name)(**arguments)
    except Exception as error:
        return f"Error: {error}"
    return result if isinstance(result, str) else json.dumps(result)


def chat_tools(tools):
    return [
        {"type": "function", "function": {"name": own.__name__, "parameters": schema_of(own)}}
        for own in tools
    ]


def openai_chat(url, request, tools, stream=False, model="gpt", **options):
    import openai

    messages = [{"role": "system", "content": "Help."}, {"role": "user", "content": request}]
    with openai.OpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0) as client:
        for _ in range(MAX_TURNS):
            asked = {"model": model, "messages": messages, "tools": chat_tools(tools), **options}
            if stream:
                with client.chat.completions.stream(
                    **asked, stream_options={"include_usage": True}
                ) as events:
                    message = events.get_final_completion().choices[0].message
            else:
                message = client.chat.completions.create(**asked).choices[0].message
            if not message.tool_calls:
                return message.content
            messages.append(message.model_dump(exclude_none=True))
            for call in message.tool_calls:
                result = called(tools, call.function.name, json.loads(call.function.arguments))
                messages.append({"role": "tool", "tool_call_id": call.id, "content": result})
    raise AssertionError("it never finished")


def openai_responses(url, request, tools, stream=False, history="whole"):
    """`history` is sent `whole`, by `reference` to items, or by the `previous` response's id."""
    import openai

    offered = [{"type": "function", **tool["function"]} for tool in chat_tools(tools)]
    items, more = [{"role": "user", "content": request}], {}
    with openai.OpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0) as client:
        for _ in range(MAX_TURNS):
            asked = {"model": "gpt", "input": items, "tools": offered, **more}
            if stream:
                with client.responses.stream(**asked) as events:
                    response = events.get_final_response()
            else:
                response = client.responses.create(**asked)
            if not (calls := [item for item in response.output if item.type == "function_call"]):
                return response.output_text
            if history == "previous":
                items, more = [], {"previous_response_id": response.id}
            elif history == "reference":
                items += [{"type": "item_reference", "id": call.id} for call in calls]
            else:
                items += [call.model_dump(exclude_none=True) for call in calls]
            for call in calls:
                result = called(tools, call.name, json.loads(call.arguments))
                items.append(
                    {"type": "function_call_output", "call_id": call.call_id, "output": result}
                )
    raise AssertionError("it never finished")


def anthropic_messages(url, request, tools, stream=False, **options):
    import anthropic

    offered = [{"name": tool.__name__, "input_schema": schema_of(tool)} for tool in tools]
    messages = [{"role": "user", "content": request}]
    with anthropic.Anthropic(base_url=url, api_key=KEY, max_retries=0) as client:
        for _ in range(MAX_TURNS):
            asked = {
                "model": "claude",
                "max_tokens": 2048,
                "messages": messages,
                "tools": offered,
                **options,
            }
            if stream:
                with client.messages.stream(**asked) as events:
                    reply = events.get_final_message()
            else:
                reply = client.messages.create(**asked)
            if reply.stop_reason != "tool_use":
                return reply.content[-1].text
            uses = [block for block in reply.content if block.type == "tool_use"]
            results = [
                {
                    "type": "tool_result",
                    "tool_use_id": u.id,
                    "content": called(tools, u.name, u.input),
                }
                for u in uses
            ]
            messages += [
                {"role": "assistant", "content": reply.content},
                {"role": "user", "content": results},
            ]
    raise AssertionError("it never finished")


def langchain_agent(url, request, tools, stream=False):
    from langchain.agents import create_agent
    from langchain_core.tools import StructuredTool
    from langchain_openai import ChatOpenAI

    def offered(tool):
        def call(**arguments):
            return called([tool], tool.__name__, arguments)

        return StructuredTool(
            name=tool.__name__, description="", func=call, args_schema=schema_of(tool)
        )

    model = ChatOpenAI(
        model="gpt",
        base_url=f"{url}/v1",
        api_key=KEY,
        streaming=stream,
        stream_usage=True,
        max_retries=0,
    )
    state = create_agent(model, list(map(offered, tools))).invoke({"messages": [("user", request)]})
    return state["messages"][-1].content


def openai_agents(url, request, tools, stream=False):
    import agents
    import openai

    async def run():
        async with openai.AsyncOpenAI(base_url=f"{url}/v1", api_key=KEY, max_retries=0) as client:
            offered = [agents.function_tool(tool, strict_mode=False) for tool in tools]
            model = agents.OpenAIResponsesModel("gpt", client)
            agent = agents.Agent("helper", instructions="Help.", model=model, tools=offered)
            if not stream:
                return (await agents.Runner.run(agent, request, max_turns=MAX_TURNS)).final_output
            result = agents.Runner.run_streamed(agent, request, max_turns=MAX_TURNS)
            async for _ in result.stream_events():
                pass
            return result.final_output

    return asyncio.run(run())


AGENTS = [openai_chat, openai_responses, anthropic_messages, langchain_agent, openai_agents]
