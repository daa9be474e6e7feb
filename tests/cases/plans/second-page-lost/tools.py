"""Synthetic. Each record follows from its id."""

import random

WRITES = []


def list_alerts(service, cursor=None):
    draw = random.Random(service)
    alerts = [
        {"id": f"al-{draw.getrandbits(24):06x}", "severity": draw.choice(["low", "low", "high"])}
        for _ in range(6 if service.endswith("0") else 3)
    ]
    return {
        "alerts": alerts[3:] if cursor else alerts[:3],
        "next_cursor": f"c-{draw.getrandbits(24):06x}" if len(alerts) > 3 and not cursor else None,
    }


def ack_alert(alert_id):
    WRITES.append(["ack_alert", {"alert_id": alert_id}])
    return {"ok": True}
