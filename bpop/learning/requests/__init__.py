"""Learning the wordings of requests.

`marks` finds the values in one request, and `templates` the requests that are worded alike. `holes`
names the values across a procedure's templates, and `contexts` says where each stands, for requests
in any wording. Once the plan is known, `accepted` keeps the wordings that it accounts for.
"""
