"""Run an experiment: `python -m harness.sweep CONFIG [key=value ...]`, or `run_sweep(config)`."""

from harness.runner import Progress, Sweep, run_sweep

__all__ = ["Progress", "Sweep", "run_sweep"]

if __name__ == "__main__":
    from harness.cli.shell import run_command
    from harness.cli.sweep import sweep

    run_command(sweep)
