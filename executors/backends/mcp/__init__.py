"""The tools of MCP servers. From the top down:

backend     several servers' tools as a plan's actions
tools       their names, and what a plan sees of them and of their replies
connection  the session with one server: its opening, its restarts and its turns to write
revisions   what differs between the revisions of the protocol
link        one life of one server, over `process` or `sdk`
rpc         JSON-RPC, with no knowledge of what the messages mean
config      which servers are meant
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
