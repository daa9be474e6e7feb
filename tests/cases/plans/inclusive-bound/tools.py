_SLOTS = {
    "D-51": [{"id": "S510", "hour": 7}, {"id": "S511", "hour": 8}, {"id": "S512", "hour": 15}],
    "D-52": [{"id": "S520", "hour": 6}, {"id": "S521", "hour": 13}],
    "D-53": [
        {"id": "S530", "hour": 8},
        {"id": "S531", "hour": 9},
        {"id": "S532", "hour": 10},
        {"id": "S533", "hour": 16},
    ],
    "D-54": [{"id": "S540", "hour": 7}, {"id": "S541", "hour": 9}, {"id": "S542", "hour": 14}],
    "D-55": [{"id": "S550", "hour": 9}, {"id": "S551", "hour": 17}],
    "D-56": [{"id": "S560", "hour": 6}, {"id": "S561", "hour": 7}, {"id": "S562", "hour": 12}],
    "D-57": [{"id": "S570", "hour": 8}, {"id": "S571", "hour": 11}, {"id": "S572", "hour": 13}],
}


def list_deliveries(dock, until):
    return [slot for slot in _SLOTS[dock] if slot["hour"] <= until]


def drop_delivery(id):
    return "dropped"
