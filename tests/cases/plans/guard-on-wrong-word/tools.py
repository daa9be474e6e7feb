_TEMPS = {
    "U-11": [3, 9, 4],
    "U-12": [2, 8, 7],
    "U-13": [9, 3, 5],
    "U-14": [8, 7, 4],
    "U-15": [3, 8, 5],
    "U-16": [4, 9, 2],
    "U-17": [5, 8, 3],
}


def get_readings(unit):
    return {"degrees": _TEMPS[unit]}


def page_engineer(unit):
    return "paged"
