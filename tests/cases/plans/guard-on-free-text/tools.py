"""Synthetic. Each record follows from its id."""

import random

WRITES = []


def get_order(order_id):
    draw = random.Random(order_id)
    return {
        "delivered_on": f"2026-{draw.randint(1, 9):02}-{draw.randint(10, 28)}",
        "email": f"c{draw.getrandbits(16)}@mail.com",
    }


def issue_refund(order_id):
    WRITES.append(["issue_refund", {"order_id": order_id}])
    return {"ok": True}


def deny_refund(order_id):
    WRITES.append(["deny_refund", {"order_id": order_id}])
    return {"ok": True}


def send_email(to, body):
    WRITES.append(["send_email", {"to": to, "body": body}])
    return {"ok": True}
