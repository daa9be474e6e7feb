"""Unfinished sampling on disk. Going on from a checkpoint gives the bits of an unbroken run."""

from itertools import count, takewhile
from typing import Any

from bpop.errors import InputError
from bpop.files.storage import PathLike, load_arrays, save_arrays
from bpop.inference.chain import Chain
from bpop.inference.graph.sampler import Graph
from bpop.inference.latent.metropolis import Draws
from bpop.inference.latent.positions import Point
from bpop.inference.sampling import Sampling
from bpop.inference.settings import GRAPH_VERSION, SAMPLER_VERSION

# 2 adds chains that hold `parents`, a graph, in place of a `position`; 3 adds their `hyper`.
FORMAT = 3


def save_checkpoint(sampling: Sampling, path: PathLike) -> None:
    header = {
        "kind": "checkpoint",
        "format": FORMAT,
        "sampler_version": _version(sampling.chains[0]),
        "sweeps": sampling.sweeps,
        "warm_up": sampling.warm_up,
        "milestone": sampling.milestone,
        "seconds": sampling.seconds,
        "chains": [{"point": c.point[1:], "random": c.random} for c in sampling.chains],
    }
    arrays: dict[str, object] = {}
    for number, chain in enumerate(sampling.chains):
        own = {chain.point._fields[0]: chain.point[0], **chain.history._asdict()}
        own |= {f"tuning{at}": array for at, array in enumerate(chain.tuning)}
        arrays |= {f"{number}.{name}": array for name, array in own.items()}
    save_arrays(path, header, arrays)


def load_checkpoint(path: PathLike) -> Sampling:
    header, arrays = load_arrays(path, "checkpoint", FORMAT)

    def chain(number: int, point: list[Any], random: dict[str, object]) -> Chain:
        tuning = takewhile(arrays.__contains__, (f"{number}.tuning{at}" for at in count()))
        kind = Graph if f"{number}.parents" in arrays else Point
        return Chain(
            kind(arrays[f"{number}.{kind._fields[0]}"], *point),
            tuple(arrays[name] for name in tuning),
            random,
            header["sweeps"],
            Draws(arrays[f"{number}.values"], arrays[f"{number}.orders"]),
        )

    chains = tuple(chain(number, **stored) for number, stored in enumerate(header["chains"]))
    warm_up = header["warm_up"]
    if header["sampler_version"] > _version(chains[0]):
        raise InputError(f"{path}: a newer sampler wrote this checkpoint; upgrade bpop")
    if header["sampler_version"] < _version(chains[0]):
        warm_up = max(warm_up, header["sweeps"])  # its draws so far are under another prior
    return Sampling(chains, warm_up, header["milestone"], header["seconds"])


def _version(chain: Chain) -> int:
    return GRAPH_VERSION if isinstance(chain.point, Graph) else SAMPLER_VERSION
