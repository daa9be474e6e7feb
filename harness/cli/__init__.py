"""The `bpop` command. Each module imports its heavy dependencies inside the command that runs."""

import typer

from harness.cli.shell import run_app

app = typer.Typer(
    help="Infer which steps of an agent's procedure depend on which, and run them concurrently.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # they would print local variables, secrets among them
)
bench = typer.Typer(help="Measure speed against baselines, in one run.", no_args_is_help=True)

app.add_typer(bench, name="bench")


def main() -> None:
    run_app(app)
