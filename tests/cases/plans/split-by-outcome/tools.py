_STOCK = {
    "B-71": 3,
    "B-72": 0,
    "B-73": 5,
    "B-74": 0,
    "B-75": 7,
    "B-76": 0,
    "B-77": 2,
    "B-78": 0,
    "B-79": 4,
    "B-80": 0,
    "B-81": 6,
    "B-82": 0,
}


def get_shelf(bin):
    return {"left": _STOCK[bin]}


def refill(bin):
    return "refilled"
