"""Synthetic. Each record follows from its id."""

import datetime
import random

WRITES = []


def get_order(order_id):
    draw = random.Random(order_id)
    today = datetime.date(2026, 1, 1) + datetime.timedelta(draw.randrange(300))
    age = draw.randint(31, 60) if order_id.endswith("0") else draw.randint(1, 30)
    return {
        "delivered_on": str(today - datetime.timedelta(age)),
        "as_of": str(today),
        "window_days": 30,
    }


def issue_refund(order_id):
    WRITES.append(["issue_refund", {"order_id": order_id}])
    return {"ok": True}
