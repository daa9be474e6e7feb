"""AWS, through boto3.

`backend` makes the calls, and `api` reads their registry from botocore's own models.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
