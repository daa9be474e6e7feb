"""What `bpop.structure`, `bpop.dataflow` and `bpop.procedures` gave, for programs that use them."""

from bpop.learning.assessment import held_out
from bpop.learning.cases import MAX_CASES as MAX_RUNS
from bpop.learning.cases import Look
from bpop.learning.drafts import procedure_of
from bpop.learning.drafts import procedure_of as learn_procedure
from bpop.learning.flat import FLAT_SUPPORT, learn_flow, learn_inputs
from bpop.learning.options import Options
from bpop.learning.procedure import Procedure, draft_of, typical_seconds, with_word
from bpop.plan.values import MAX_DEPTH

__all__ = [
    "FLAT_SUPPORT",
    "MAX_DEPTH",
    "MAX_RUNS",
    "Look",
    "Options",
    "Procedure",
    "draft_of",
    "held_out",
    "learn_flow",
    "learn_inputs",
    "learn_procedure",
    "procedure_of",
    "typical_seconds",
    "with_word",
]
