"""`bpop show`."""

from typing import Annotated

import typer


def show(
    plan: Annotated[str, typer.Argument(help="A plan, a folder of plans, or a bundled name.")],
) -> None:
    """Print a plan as text. Saved as FILE.plan, it can be edited, and used as any plan is."""
    import sys

    from bpop.explanation.text import text_of
    from bpop.plan.phrases import literal
    from harness.datasets.plans import load_plans

    plans = load_plans(plan)
    texts = (
        f"# {literal(name)}\n" * (len(plans) > 1) + text_of(own) for name, own in plans.items()
    )
    sys.stdout.write("\n\n".join(texts))
