"""The `bpop` command. Each module imports its heavy dependencies inside the command that runs."""

from harness.cli import bench, check, infer, probe, proxy, rehearse, run, runs, serve, show, sweep
from harness.cli.shell import new_app, run_app

app = new_app(
    help="Infer which steps of an agent's procedure depend on which, and run them concurrently.",
    no_args_is_help=True,
)
for command in (
    infer.infer,
    show.show,
    check.check,
    rehearse.rehearse,
    run.run,
    runs.runs,
    probe.probe,
    proxy.proxy,
    serve.serve,
    sweep.sweep,
    sweep.ui,
):
    app.command()(command)
app.add_typer(bench.app, name="bench")


def main() -> None:
    run_app(app)
