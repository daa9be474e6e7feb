"""Alibaba Cloud, and our simulator of it.

`api` is the registry that both use. `backend` calls the real SDK, and `sim_backend` the
`simulator`, which `sim_server` also offers over HTTP.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
