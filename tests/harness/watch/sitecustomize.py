"""On PYTHONPATH, this makes each Python process log where it connects, and stay on loopback."""

import ipaddress
import os
import sys


def _watch(event, args):
    if event == "socket.getaddrinfo":
        host = args[0]
    elif event in ("socket.connect", "socket.sendto", "socket.bind") and isinstance(args[1], tuple):
        host = args[1][0]
    else:
        return
    with open(os.environ["SOCKET_LOG"], "a") as log:  # noqa: PTH123
        print(event, host, file=log)
    if (
        event != "socket.bind"
        and host != "localhost"
        and not ipaddress.ip_address(host).is_loopback
    ):
        raise OSError(f"{host} is beyond loopback")


sys.addaudithook(_watch)
