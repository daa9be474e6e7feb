"""Keeping secrets and personal data out of what is stored or shown.

`sensitive` says what counts as either, and `redact` masks it.
"""
