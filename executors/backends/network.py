"""Whether a request that failed can have reached the service. Both cloud SDKs use urllib3."""

import ssl
import traceback
from collections.abc import Iterator

from executors.backends.registry import CallError

CONNECT_TIMEOUT = 10.0


def never_connected(error: BaseException) -> CallError | None:
    """The failure to report if `error` arose while connecting, so that nothing was sent.

    An exception's type does not tell: one `SSLError` serves for a handshake and for a broken reply.
    """
    causes = list(_causes(error))
    frames = (frame for cause in causes for frame, _ in traceback.walk_tb(cause.__traceback__))
    if not any(
        frame.f_code.co_name in ("connect", "_new_conn")
        and frame.f_globals["__name__"] == "urllib3.connection"
        for frame in frames
    ):
        return None
    # Only the first cause is quoted. Those that wrap it hold the URL, and so any password.
    fault = causes[-1]
    if isinstance(fault, ssl.SSLError) and not isinstance(fault, ssl.SSLEOFError):
        return CallError("TlsFailed", f"no request was sent: {fault}")
    return CallError("ConnectionFailed", f"could not reach the service: {fault}", "busy")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        # Alibaba's SDK raises its own error outside the handler, so Python links nothing to it.
        error = error.__cause__ or error.__context__ or getattr(error, "inner_exception", None)
