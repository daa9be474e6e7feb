"""One exchange with a model at an OpenAI-compatible endpoint.

Throttling and server errors are tried again, as `Retry-After` asks. A reply that was cut off or
refused is an error that names its cause. A field that the model does not take is given up.
"""

import contextlib
import json
import logging
import os
import random
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any, NamedTuple

import openai

from bpop.files.text import embedded_json
from bpop.privacy.redact import MASK
from executors.backends.threads import in_thread
from executors.planners import PlannerError, PlannerSpec

MAX_REPLY_BYTES = 2**20
ATTEMPTS = 6
BACKOFF = 0.5  # seconds; doubles with each attempt
BYTES_PER_TOKEN = 4  # to keep the budget where a server reports no usage; never shown as a count

# Fields that some models refuse, each with the older field that stands in for it, if one does.
_DISPENSABLE = {"temperature": None, "response_format": None, "max_completion_tokens": "max_tokens"}
_ADVICE = {
    "reasoning_effort": "try --llm-field reasoning_effort=none",
    "max_tokens": "try a smaller --reply-tokens",
    "max_completion_tokens": "try a smaller --reply-tokens",
}
_OVER_A_LIMIT = re.compile(r"too large|is limited|at most|exceed|maximum|less than", re.IGNORECASE)
_FENCED = re.compile(r"```\w*(.*?)```", re.DOTALL)

log = logging.getLogger(__name__)


class Completion(NamedTuple):
    message: dict[str, Any]
    tokens: int | None

    def json(self) -> Any:
        """The object in the message, be it bare, in a code fence, or amid prose. Else None."""
        content = self.message.get("content")
        if isinstance(content, list):
            content = "".join(str(p.get("text", "")) for p in content if isinstance(p, dict))
        if (bare := embedded_json(str(content))) is not None:
            return bare
        text = str(content).rpartition("</think>")[2]
        if len(fenced := _FENCED.findall(text)) == 1:
            text = fenced[0]
        return embedded_json(text[text.find("{") : text.rfind("}") + 1])


class _Failure(Exception):
    """An attempt that brought no completion."""

    def __init__(self, status: int, detail: str, retry_after: float | None = None) -> None:
        super().__init__(f"HTTP {status}: {detail}" if status else detail)
        self.status, self.retry_after = status, retry_after

    @property
    def transient(self) -> bool:
        if self.status == 429:
            return "insufficient_quota" not in str(self)  # OpenAI's code for an unpaid account
        return self.status in (0, 408, 409) or (self.status >= 500 and self.status != 501)


class Chat:
    def __init__(self, spec: PlannerSpec) -> None:
        self._spec, self._key = spec, os.environ.get("OPENAI_API_KEY") or "unused"
        # The SDK's retries know of no deadline, nor of errors that come with status 200.
        self._client = openai.OpenAI(
            base_url=spec.url, api_key=self._key, max_retries=0, timeout=spec.timeout
        )
        self._refused: set[str] = set()
        self._reached = False
        self._unreported = 0  # an estimate of the tokens in replies that gave no usage

    async def ask(
        self, instructions: str, data: Any, tokens_left: int, **fields: Any
    ) -> Completion:
        """The model's reply to `data`, which it gets as JSON. Raises `PlannerError`."""
        if (tokens_left := tokens_left - self._unreported) <= 0:
            why = ", going by the size of replies that gave no count" if self._unreported else ""
            raise PlannerError(f"it used up its tokens{why}")
        cap = min(self._spec.reply_tokens, tokens_left)
        fields["messages"] = [
            {"role": "system", "content": instructions},
            {"role": "user", "content": json.dumps(data, ensure_ascii=False)},
        ]
        reply = await self._persist(
            fields | {"temperature": self._spec.temperature, "max_completion_tokens": cap}
        )
        if (tokens := _usage(reply)) is None:
            self._unreported += len(json.dumps([fields, reply])) // BYTES_PER_TOKEN
        match reply:
            case {"choices": [{"finish_reason": "length"}, *_]}:
                flag = "--reply-tokens" if cap == self._spec.reply_tokens else "--max-tokens"
                raise PlannerError(f"its reply was cut off at {cap} tokens; raise {flag}", tokens)
            case {"choices": [{"finish_reason": "content_filter"}, *_]}:
                raise PlannerError("the provider's content filter withheld its reply", tokens)
            case {"choices": [{"message": {"refusal": str(refusal)}}, *_]} if refusal:
                raise PlannerError(f"it refused: {self._quote(refusal)}", tokens)
            case {"choices": [{"message": dict(message)}, *_]}:
                return Completion(message, tokens)
        return Completion({}, tokens)

    async def _persist(self, fields: dict[str, Any]) -> Any:
        attempt, waited = 1, 0.0
        while True:
            body = self._body(fields)
            try:
                return await in_thread(partial(self._attempt, body))
            except _Failure as failure:
                if self._give_up_a_field(failure, body):
                    continue
                pause = failure.retry_after or BACKOFF * 2 ** (attempt - 1) * random.uniform(0.5, 1)
                if not failure.transient:
                    advice = (f"; {how}" for name, how in _ADVICE.items() if name in str(failure))
                    raise PlannerError(f"{failure}{next(advice, '')}") from None
                if attempt == ATTEMPTS:
                    raise PlannerError(f"{failure}, {attempt} times") from None
                if (waited := waited + pause) > self._spec.timeout:
                    raise PlannerError(f"{failure}; {waited:.0f} s is too long to wait") from None
            attempt += 1
            await in_thread(partial(time.sleep, pause))  # real time, even on a simulated clock

    def _body(self, fields: dict[str, Any]) -> dict[str, Any]:
        names = {name: _DISPENSABLE[name] if name in self._refused else name for name in fields}
        body = {sent: fields[name] for name, sent in names.items() if sent} | dict(self._spec.extra)
        return {name: value for name, value in body.items() if value is not None}

    def _give_up_a_field(self, failure: _Failure, body: Mapping[str, Any]) -> bool:
        for name, stand_in in _DISPENSABLE.items():
            if stand_in and _OVER_A_LIMIT.search(str(failure)):
                continue  # the value is refused, and would be under the other name too
            ours = name in body and name not in self._spec.extra
            if ours and failure.status in (400, 422) and name in str(failure):
                log.warning("%s refuses the field %s; going on without it", self._spec.name, name)
                self._refused.add(name)
                return True
        return False

    def _attempt(self, body: dict[str, Any]) -> Any:
        try:
            reply = embedded_json(self._fetch(body))
        except PlannerError:
            raise
        except openai.APIStatusError as error:
            self._reached = True
            detail, headers = self._quote(error.body or error.message), error.response.headers
            raise _Failure(error.status_code, detail, _retry_after(headers)) from None
        except Exception as error:  # the SDK's own errors and, mid-reply, its HTTP client's
            detail = f"{type(error).__name__}: {self._quote(error)}"
            # A server that never answered is a wrong address, and a time-out has had its time.
            if self._reached and "Timeout" not in type(error).__name__:
                raise _Failure(0, detail) from None
            raise PlannerError(detail) from None
        self._reached = True
        match reply:  # a gateway that has already sent its headers reports an error in the body
            case {"error": cause} | {"choices": [{"error": cause}, *_]} if cause:
                code = str(cause.get("code")) if isinstance(cause, dict) else ""
                raise _Failure(int(code) if code.isdecimal() else 200, self._quote(cause))
        return reply

    def _fetch(self, body: dict[str, Any]) -> str:
        """The reply's text. The SDK's timeout is per read, so a trickle would never reach it."""
        deadline, content = time.monotonic() + self._spec.timeout, bytearray()
        create = self._client.chat.completions.with_streaming_response.create
        with create(model=self._spec.name, messages=body["messages"], extra_body=body) as response:
            for chunk in response.iter_bytes():
                content += chunk
                if len(content) > MAX_REPLY_BYTES or time.monotonic() > deadline:
                    raise PlannerError("its reply did not end")
        return content.decode(errors="replace")

    def _quote(self, said: object) -> str:
        if isinstance(said, dict) and isinstance(message := said.get("message"), str):
            said = f"{said['code']}: {message}" if isinstance(said.get("code"), str) else message
        return str(said).replace(self._key, MASK)[:300]


def _usage(reply: Any) -> int | None:
    """The tokens that a reply reports. Some servers send zeros for a count that they lack."""
    match reply:
        case {"usage": {"total_tokens": int(total)}} if total > 0:
            return total
        case {"usage": {"prompt_tokens": int(read), "completion_tokens": int(written)}}:
            return read + written if read + written > 0 else None
    return None


def _retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds that a server asks for, in milliseconds, in seconds or as a date."""
    for name, read in (
        ("retry-after-ms", lambda text: float(text) / 1000),
        ("retry-after", float),
        ("retry-after", lambda text: parsedate_to_datetime(text).timestamp() - time.time()),
    ):
        with contextlib.suppress(KeyError, ValueError):
            return seconds if (seconds := read(headers[name])) > 0 else None
    return None
