_PARCELS = {
    "C-61": [
        {"id": "K610", "note": "promised on day 5, left on day 3"},
        {"id": "K611", "note": "promised on day 7, left on day 9"},
        {"id": "K612", "note": "promised on day 14, left on day 12"},
    ],
    "C-62": [
        {"id": "K620", "note": "promised on day 6, left on day 8"},
        {"id": "K621", "note": "promised on day 9, left on day 2"},
        {"id": "K622", "note": "promised on day 11, left on day 11"},
    ],
    "C-63": [
        {"id": "K630", "note": "promised on day 4, left on day 4"},
        {"id": "K631", "note": "promised on day 15, left on day 14"},
        {"id": "K632", "note": "promised on day 5, left on day 7"},
    ],
    "C-64": [
        {"id": "K640", "note": "promised on day 4, left on day 5"},
        {"id": "K641", "note": "promised on day 8, left on day 6"},
        {"id": "K642", "note": "promised on day 3, left on day 1"},
    ],
    "C-65": [
        {"id": "K650", "note": "promised on day 12, left on day 10"},
        {"id": "K651", "note": "promised on day 11, left on day 13"},
        {"id": "K652", "note": "promised on day 16, left on day 15"},
    ],
    "C-66": [
        {"id": "K660", "note": "promised on day 2, left on day 2"},
        {"id": "K661", "note": "promised on day 9, left on day 9"},
        {"id": "K662", "note": "promised on day 3, left on day 6"},
    ],
    "C-67": [
        {"id": "K670", "note": "promised on day 4, left on day 9"},
        {"id": "K671", "note": "promised on day 6, left on day 3"},
        {"id": "K672", "note": "promised on day 8, left on day 12"},
    ],
}


def list_parcels(client):
    return _PARCELS[client]


def credit_parcel(id):
    return "credited"
