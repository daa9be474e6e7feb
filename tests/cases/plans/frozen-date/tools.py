def list_bookings(room, day):  # today is Friday 2031-05-16
    return [
        {"id": f"{room}-{day[-2:]}-{n}"} for n in range(1, len(room) % 2 + ord(room[0]) % 3 + 2)
    ]


def release_booking(id):
    return "released"
