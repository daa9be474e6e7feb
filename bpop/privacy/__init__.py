"""Keeping secrets and personal data out of what is stored or shown.

`sensitive` says what counts as either, and `redact` masks it. A secret is known by its name, by its
place or form (`shapes`), or by looking random (`randomness`). `references` says what only stands
where a secret could.
"""
