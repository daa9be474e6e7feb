"""Reading and writing files.

`text` turns a file as people save it into text or JSON, `storage` writes one atomically and with a
format number, and `cache` says where compiled code is kept.
"""
