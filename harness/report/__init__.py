"""Self-contained HTML reports: no script, and nothing fetched."""

import base64
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2

if TYPE_CHECKING:
    import pandas as pd


class Section(NamedTuple):
    title: str
    text: str
    tables: Sequence["pd.DataFrame"] = ()
    figures: Sequence[str] = ()


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)


def data_uri(svg: str | bytes) -> str:
    """An image for `src`. As an image, an SVG can neither run nor clash with the page."""
    content = svg.encode() if isinstance(svg, str) else svg
    return "data:image/svg+xml;base64," + base64.b64encode(content).decode()


def cell_text(value: Any) -> str:
    if value is None or value != value:
        return "–"
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3f}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(data_uri=data_uri, cell_text=cell_text)
    return environment
