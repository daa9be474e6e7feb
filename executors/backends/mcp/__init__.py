"""The tools of MCP servers.

`backend` makes the calls, over one `connection` a server. `config` reads which servers are meant.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
