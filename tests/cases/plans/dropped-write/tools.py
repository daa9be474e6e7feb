_SALES = {
    "SKU-101": [4, 3, 6],
    "SKU-102": [5, 4, 4],
    "SKU-103": [6, 5, 5],
    "SKU-104": [7, 6, 6],
    "SKU-105": [1, 2, 4],
    "SKU-106": [2, 3, 5],
    "SKU-107": [3, 4, 6],
    "SKU-108": [4, 5, 4],
    "SKU-109": [5, 6, 5],
    "SKU-110": [6, 2, 6],
    "SKU-111": [7, 3, 4],
}


def get_sales(sku):
    return {"units": _SALES[sku]}


def reorder(sku):
    return "ordered"
