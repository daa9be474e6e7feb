"""The benchmark's 26 tools, over its tables."""

import datetime as dt
import re
from collections.abc import Callable
from statistics import fmean
from typing import Any

Row = dict[str, Any]

PAGE = 5  # most searches cut their results here, and do not say so
CHOICES = {
    "status": ("Qualified", "Won", "Lost", "Lead", "Proposal"),
    "product_interest": ("Software", "Hardware", "Services", "Consulting", "Training"),
    "list_name": ("Backlog", "In Progress", "In Review", "Completed"),
    "board": ("Back end", "Front end", "Design"),
    "plot_type": ("bar", "line", "scatter", "histogram"),
    "value_to_plot": (
        *("total_visits", "session_duration_seconds", "user_engaged", "visits_direct"),
        *("visits_referral", "visits_search_engine", "visits_social_media"),
    ),
}


def require(**values: Any) -> None:
    for name, value in values.items():
        if not value:
            raise ValueError(f"{name} is missing")


def allow(**values: Any) -> None:
    for name, value in values.items():
        if name in CHOICES and value not in CHOICES[name]:
            raise ValueError(f"{name} must be one of {CHOICES[name]}")


def like(rows: list[Row], **patterns: Any) -> list[Row]:
    tests = [(column, re.compile(text, re.I)) for column, text in patterns.items() if text]
    return [row for row in rows if all(test.search(row[column] or "") for column, test in tests)]


def within(
    rows: list[Row], column: str, low: Any, high: Any, key: Callable[[Any], Any] = str
) -> list[Row]:
    def fits(value: Any) -> bool:
        return (not low or key(low) <= key(value)) and (not high or key(value) <= key(high))

    return [row for row in rows if not (low or high) or (row[column] and fits(row[column]))]


def moment(text: Any) -> dt.datetime:
    return dt.datetime.fromisoformat(text)


class Tools:
    """They take whatever an agent passes, and raise where the benchmark returns an error."""

    def __init__(
        self, start: dict[str, list[Row]], visits: list[Row], staff: list[str], today: dt.date
    ) -> None:
        self.start, self.visits, self.staff, self.today = start, visits, staff, today
        self.reset()

    def reset(self) -> None:
        self.tables = {name: [dict(row) for row in rows] for name, rows in self.start.items()}

    def _row(self, table: str, wanted: Any) -> Row:
        for row in self.tables[table]:
            if next(iter(row.values())) == wanted:
                return row
        raise ValueError(f"no {table[:-1]} has the id {wanted}")

    def _field(self, table: str, wanted: Any, field: Any) -> Any:
        if field not in (row := self._row(table, wanted)):
            raise ValueError(f"there is no field {field}")
        return {field: row[field]}

    def _insert(self, table: str, **fields: Any) -> Any:
        key, *columns = self.start[table][0]
        fresh = f"{max(int(row[key]) for row in self.tables[table]) + 1:08}"
        self.tables[table].append({key: fresh} | {column: fields.get(column) for column in columns})
        return fresh

    def _update(self, table: str, wanted: Any, field: Any, value: Any) -> Any:
        require(new_value=value)
        allow(**{field: value})
        self._field(table, wanted, field)
        self._row(table, wanted)[field] = value.lower() if field.endswith("_email") else value
        return f"{table[:-1].title()} updated successfully."

    def _delete(self, table: str, wanted: Any) -> Any:
        self.tables[table].remove(self._row(table, wanted))
        return f"{table[:-1].title()} deleted successfully."

    def _daily(self, low: Any, high: Any, measure: Callable[[list[Row]], float]) -> Any:
        days: dict[str, list[Row]] = {}
        for visit in within(self.visits, "date_of_visit", low, high):
            days.setdefault(visit["date_of_visit"], []).append(visit)
        return {day: measure(days[day]) for day in sorted(days)}

    def _assignable(self, email: Any) -> Any:
        if not any(row["assigned_to_email"] == email.lower() for row in self.tables["tasks"]):
            raise ValueError(f"{email} is on no board")
        return email.lower()

    def find_email_address(self, name: Any = "") -> Any:
        require(name=name)
        return [address for address in self.staff if re.search(name.lower(), address)]

    def get_event_information_by_id(self, event_id: Any = None, field: Any = None) -> Any:
        return self._field("events", event_id, field)

    def search_events(self, query: Any = "", time_min: Any = None, time_max: Any = None) -> Any:
        rows = within(self.tables["events"], "event_start", time_min, time_max, moment)
        rows = [
            r for r in rows if like([r], event_name=query) or like([r], participant_email=query)
        ]
        return [dict(row) for row in rows[:PAGE]] or "No events found."

    def create_event(
        self,
        event_name: Any = None,
        participant_email: Any = None,
        event_start: Any = None,
        duration: Any = None,
    ) -> Any:
        require(
            event_name=event_name,
            participant_email=participant_email,
            event_start=event_start,
            duration=duration,
        )
        return self._insert(
            "events",
            event_name=event_name,
            participant_email=participant_email.lower(),
            event_start=event_start,
            duration=duration,
        )

    def delete_event(self, event_id: Any = None) -> Any:
        return self._delete("events", event_id)

    def update_event(self, event_id: Any = None, field: Any = None, new_value: Any = None) -> Any:
        return self._update("events", event_id, field, new_value)

    def get_email_information_by_id(self, email_id: Any = None, field: Any = None) -> Any:
        return self._field("emails", email_id, field)

    def search_emails(self, query: Any = "", date_min: Any = None, date_max: Any = None) -> Any:
        rows = within(
            self.tables["emails"],
            "sent_datetime",
            date_min,
            date_max,
            lambda text: moment(text).date(),
        )
        texts = (
            (row, " ".join((row["subject"], row["body"], row["sender/recipient"])).lower())
            for row in rows
        )
        found = [
            dict(row) for row, text in texts if all(word in text for word in query.lower().split())
        ]
        return (
            sorted(found, key=lambda row: row["sent_datetime"], reverse=True)[:PAGE]
            or "No emails found."
        )

    def send_email(self, recipient: Any = None, subject: Any = None, body: Any = None) -> Any:
        require(subject=subject, body=body, recipient=recipient and {"@", "."} <= set(recipient))
        fields = {
            "inbox/outbox": "outbox",
            "sender/recipient": recipient.lower(),
            "sent_datetime": f"{self.today} 00:00:00",
        }
        self._insert("emails", subject=subject, body=body, **fields)
        return "Email sent successfully."

    def delete_email(self, email_id: Any = None) -> Any:
        return self._delete("emails", email_id)

    def forward_email(self, email_id: Any = None, recipient: Any = None) -> Any:
        email = self._row("emails", email_id)
        self.send_email(recipient, f"FW: {email['subject']}", email["body"])
        return "Email forwarded successfully."

    def reply_email(self, email_id: Any = None, body: Any = None) -> Any:
        email = self._row("emails", email_id)
        self.send_email(email["sender/recipient"], email["subject"], body)
        return "Email replied successfully."

    def get_visitor_information_by_id(self, visitor_id: Any = None) -> Any:
        visits = [visit for visit in self.visits if visit["visitor_id"] == visitor_id]
        require(visitor=visits)
        return visits

    def create_plot(
        self,
        time_min: Any = None,
        time_max: Any = None,
        value_to_plot: Any = None,
        plot_type: Any = None,
    ) -> Any:
        require(time_min=time_min, time_max=time_max)
        allow(value_to_plot=value_to_plot, plot_type=plot_type)
        self.tables["plots"].append(
            {"path": f"plots/{time_min}_{time_max}_{value_to_plot}_{plot_type}.png"}
        )
        return self.tables["plots"][-1]["path"]

    def total_visits_count(self, time_min: Any = None, time_max: Any = None) -> Any:
        return self._daily(time_min, time_max, len)

    def engaged_users_count(self, time_min: Any = None, time_max: Any = None) -> Any:
        return self._daily(time_min, time_max, lambda day: sum(v["user_engaged"] for v in day))

    def traffic_source_count(
        self, time_min: Any = None, time_max: Any = None, traffic_source: Any = None
    ) -> Any:
        return self._daily(
            time_min,
            time_max,
            lambda day: sum(traffic_source in (v["traffic_source"], None, "") for v in day),
        )

    def get_average_session_duration(self, time_min: Any = None, time_max: Any = None) -> Any:
        return self._daily(
            time_min, time_max, lambda day: fmean(float(v["session_duration_seconds"]) for v in day)
        )

    def get_task_information_by_id(self, task_id: Any = None, field: Any = None) -> Any:
        return self._field("tasks", task_id, field)

    def search_tasks(
        self,
        task_name: Any = None,
        assigned_to_email: Any = None,
        list_name: Any = None,
        due_date: Any = None,
        board: Any = None,
    ) -> Any:
        wanted = {
            "task_name": task_name,
            "assigned_to_email": assigned_to_email,
            "list_name": list_name,
            "due_date": due_date,
            "board": board,
        }
        require(a_filter=any(wanted.values()))
        return [dict(row) for row in like(self.tables["tasks"], **wanted)]

    def create_task(
        self,
        task_name: Any = None,
        assigned_to_email: Any = None,
        list_name: Any = None,
        due_date: Any = None,
        board: Any = None,
    ) -> Any:
        require(task_name=task_name, assigned_to_email=assigned_to_email, due_date=due_date)
        allow(list_name=list_name, board=board)
        return self._insert(
            "tasks",
            task_name=task_name,
            assigned_to_email=self._assignable(assigned_to_email),
            list_name=list_name,
            due_date=due_date,
            board=board,
        )

    def delete_task(self, task_id: Any = None) -> Any:
        return self._delete("tasks", task_id)

    def update_task(self, task_id: Any = None, field: Any = None, new_value: Any = None) -> Any:
        if field == "assigned_to_email":
            self._assignable(new_value or "")
        return self._update("tasks", task_id, field, new_value)

    def search_customers(
        self,
        customer_name: Any = None,
        customer_email: Any = None,
        product_interest: Any = None,
        status: Any = None,
        assigned_to_email: Any = None,
        last_contact_date_min: Any = None,
        last_contact_date_max: Any = None,
        follow_up_by_min: Any = None,
        follow_up_by_max: Any = None,
    ) -> Any:
        wanted = {
            "customer_name": customer_name,
            "customer_email": customer_email,
            "product_interest": product_interest,
            "status": status,
            "assigned_to_email": assigned_to_email,
        }
        require(
            a_filter=any(
                [
                    *wanted.values(),
                    last_contact_date_min,
                    last_contact_date_max,
                    follow_up_by_min,
                    follow_up_by_max,
                ]
            )
        )
        rows = within(
            like(self.tables["customers"], **wanted),
            "last_contact_date",
            last_contact_date_min,
            last_contact_date_max,
        )
        return [
            dict(row)
            for row in within(rows, "follow_up_by", follow_up_by_min, follow_up_by_max)[:PAGE]
        ]

    def update_customer(
        self, customer_id: Any = None, field: Any = None, new_value: Any = None
    ) -> Any:
        return self._update("customers", customer_id, field, new_value)

    def add_customer(
        self,
        customer_name: Any = None,
        assigned_to_email: Any = None,
        status: Any = None,
        customer_email: Any = None,
        customer_phone: Any = None,
        last_contact_date: Any = None,
        product_interest: Any = None,
        notes: Any = "",
        follow_up_by: Any = None,
    ) -> Any:
        require(customer_name=customer_name, assigned_to_email=assigned_to_email, status=status)
        return self._insert(
            "customers",
            customer_name=customer_name,
            assigned_to_email=assigned_to_email.lower(),
            status=status,
            customer_email=customer_email and customer_email.lower(),
            customer_phone=customer_phone,
            last_contact_date=last_contact_date,
            product_interest=product_interest,
            notes=notes,
            follow_up_by=follow_up_by,
        )

    def delete_customer(self, customer_id: Any = None) -> Any:
        return self._delete("customers", customer_id)
