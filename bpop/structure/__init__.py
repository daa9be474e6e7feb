"""Finding a procedure's steps, loops and guards in its logs. Each module answers one question."""

from bpop.structure.history import Look
from bpop.structure.procedure import Options, Procedure, learn_procedure

__all__ = ["Look", "Options", "Procedure", "learn_procedure"]
