"""An office to run plans in, and the benchmark's check of what they changed."""

import csv
import datetime as dt
import io
import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from harness.agents.workbench.tools import Row, Tools

TODAY = dt.date(2023, 11, 30)
SHIFT = dt.timedelta(weeks=-20)  # whole weeks, so that weekdays stay

_MONTHS = [dt.date(2023, month, 1).strftime("%B") for month in range(1, 13)]
_NAMES = (
    "ines odile pavel quirin rune sunniva tomasz ulrike vesna wendell ximena yorick zofia bertil "
    "cosima dagny eero fenna gaspar hedda"
)
_CASED = ("status", "list_name", "board")  # other columns are compared in lower case
_FILES = {
    "events": "calendar_events",
    "emails": "emails",
    "tasks": "project_tasks",
    "customers": "customer_relationship_manager_data",
}
TABLES = (*_FILES.values(), "analytics_data", "email_addresses")
_GROUPS = {
    "calendar": "get_event_information_by_id search_events create_event delete_event update_event",
    "email": "get_email_information_by_id search_emails send_email delete_email forward_email "
    "reply_email",
    "analytics": "get_visitor_information_by_id create_plot total_visits_count "
    "engaged_users_count traffic_source_count get_average_session_duration",
    "project_management": "get_task_information_by_id search_tasks create_task delete_task "
    "update_task",
    "customer_relationship_manager": "search_customers update_customer add_customer "
    "delete_customer",
    "company_directory": "find_email_address",
}


class Office:
    """With `disguised`, it is twenty weeks earlier and every colleague has another first name.

    A date or an address that a plan has frozen then fails. `tables` holds the text of each file.
    """

    def __init__(self, tables: Mapping[str, str], *, disguised: bool = False) -> None:
        self._disguised, staff = disguised, tables["email_addresses"]
        first_names = (line.split(".")[0] for line in staff.split())
        self._renamed = dict(zip(first_names, _NAMES.split(), strict=False))
        self.now = dt.datetime.combine(TODAY + SHIFT * disguised, dt.time())

        def rows(file: str) -> list[Row]:
            read = csv.DictReader(io.StringIO(self.shown(tables[file])))
            return [{column: value or None for column, value in row.items()} for row in read]

        start = {name: rows(file) for name, file in _FILES.items()} | {"plots": list[Row]()}
        visits = [v | {"user_engaged": v["user_engaged"] == "True"} for v in rows("analytics_data")]
        self._state = Tools(start, visits, self.shown(staff).split(), self.now.date())
        self.tools: dict[str, Callable[..., Any]] = {
            f"{group}.{name}": getattr(self._state, name)
            for group, names in _GROUPS.items()
            for name in names.split()
        }

    def shown(self, value: Any) -> Any:
        """A request or an answer, as it reads in this office."""
        if not self._disguised:
            return value
        if not isinstance(value, str):
            return json.loads(self.shown(json.dumps(value)))

        def spoken(found: re.Match[str]) -> str:
            day = dt.date(2023, _MONTHS.index(found[1]) + 1, int(found[2])) + SHIFT
            return f"{_MONTHS[day.month - 1]} {day.day}"

        def person(found: re.Match[str]) -> str:
            name = self._renamed[found[0].lower()]
            return name.title() if found[0][0].isupper() else name

        value = re.sub(
            r"\d{4}-\d\d-\d\d", lambda d: str(dt.date.fromisoformat(d[0]) + SHIFT), value
        )
        value = re.sub(rf"({'|'.join(_MONTHS)}) (\d\d?)\b", spoken, value)
        return re.sub(rf"(?:\b|(?<=\\n))({'|'.join(self._renamed)})\b", person, value, flags=re.I)

    def reset(self) -> None:
        self._state.reset()

    def outcome(self) -> dict[str, Any]:
        """The tables that changed, which is all that the benchmark's check compares."""
        return {
            name: [
                [v if k in _CASED else v and str(v).lower() for k, v in row.items()] for row in rows
            ]
            for name, rows in self._state.tables.items()
            if rows != self._state.start[name]
        }

    def outcome_of(self, calls: Iterable[tuple[str, Row]]) -> dict[str, Any]:
        """The office is reset before and after."""
        self.reset()
        for tool, params in calls:
            with suppress(ValueError):
                self.tools[tool](**params)
        outcome = self.outcome()
        self.reset()
        return outcome
