"""What a user may say to the proxy."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from bpop.errors import InputError
from bpop.files.storage import PathLike
from executors.defaults import AUDIT, JOURNALS


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each is the flag of `bpop proxy` of the same name."""

    upstream: str
    plans: Sequence[PathLike] = ()
    record: Path | None = None
    journals: Path = JOURNALS
    trust: Collection[str] = ()
    risk: float | None = None
    audit: float = AUDIT
    read_ahead: Sequence[PathLike] = ()
    reads: Collection[str] = ()
    host: str = "127.0.0.1"
    port: int = 0
    allow_hosts: Collection[str] = ()

    def __post_init__(self) -> None:
        try:
            url = urlsplit(self.upstream)
            is_plain = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            is_plain = False
        if not is_plain or "@" in url.netloc or url.query:  # it is not echoed: it may hold a key
            raise InputError(
                "--upstream is the agent's old base URL, such as https://api.openai.com/v1, with "
                "no key and no query in it"
            )
        if self.risk is not None and not 0 < self.risk < 1:
            raise InputError(
                f"--risk is a share above 0 and below 1, such as 0.05, not {self.risk}"
            )
        if not 0 <= self.audit <= 1:
            raise InputError(f"--audit is a share from 0 to 1, not {self.audit}")

    @property
    def named_host(self) -> str:
        """As a URL has it."""
        return f"[{self.host}]" if ":" in self.host else self.host
