"""A sweep's configuration: its schema, and loading it so that mistakes are caught at once."""

import os
from dataclasses import dataclass, field, fields, is_dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from bpop.errors import InputError, unknown
from bpop.files.text import read_text
from bpop.inference.estimate import ALPHA, check_estimator
from bpop.inference.settings import SAMPLERS, Settings
from executors.engine.spec import MODES
from executors.planners import PlannerSpec
from harness.datasets.protocols import PROTOCOLS

MAX_BYTES = 2**20
ESTIMATES = {"bpop": "threshold", "bpop_mode": "mode", "bpop_safe": "safe"}
GRAPH_ESTIMATES = {"graph": "threshold", "graph_mode": "mode", "graph_safe": "safe"}
BASELINES = ("majority", "inductive", "heuristics", "intersection", "queue_jump")
REGISTRY = "registry"
PROBERS = ("probe", "probe_unverified", "random_orders", "paper_protocol")
AGENTS = "agents"  # the protocol that scores plans in a sandbox, and not orders against a graph
AGENT_METHODS = ("rehearsed", "logs", "flat", "escalate", "recorded", "nothing")
METHODS = (*ESTIMATES, *GRAPH_ESTIMATES, *BASELINES, REGISTRY, *PROBERS)

_LISTS = ("scenarios", "ip_cov", "epsilon", "methods", "alphas", "modes")  # one item may go bare
_WORDS = ("protocol", "sampler", "utility", "methods", "epsilon", "modes")  # in any letter case


@dataclass
class QueueJumpConfig:
    iterations: int = 100_000
    max_subsets: int = 5_000


@dataclass
class ExecutionConfig:
    modes: list[str] = field(default_factory=list)
    llm_url: str | None = None
    llm_model: str | None = None


@dataclass
class RayConfig:
    address: str | None = None
    workers: int | None = None


@dataclass
class AgentsConfig:
    logs: str | None = None
    runs: list[int] = field(default_factory=lambda: [40])
    cases: int = 100
    trials: int | None = None
    disguise: bool = True
    workbench: str | None = None
    decisions: str | None = None


@dataclass
class Config:
    """`docs/sweeps.md` explains each key."""

    name: str = MISSING
    scenarios: list[str] = MISSING
    protocol: str = "cloud"
    ip_cov: list[float] = field(default_factory=lambda: [1.0])
    runs: int = 20
    noise: float = 0.05
    epsilon: list[Any] = field(default_factory=lambda: [0.01])
    seeds: list[int] = field(default_factory=lambda: [0])
    methods: list[str] = field(default_factory=lambda: [*ESTIMATES, *BASELINES])

    sampler: str = "tuned"
    chains: int = 4
    iterations: int | None = None
    seconds: float | None = None
    utility: str = "successor"
    dimensions: int | None = None
    alpha: float = ALPHA
    alphas: list[float] = field(default_factory=lambda: [0.2, 0.3, 0.4, 0.5])
    queue_jump: QueueJumpConfig = field(default_factory=QueueJumpConfig)
    execution: ExecutionConfig = field(default_factory=ExecutionConfig)
    trials: int = 30

    output_dir: str = "results/${name}"
    tracking_uri: str | None = None
    checkpoint_seconds: float = 30.0
    ray: RayConfig = field(default_factory=RayConfig)

    max_iterations: int | None = None
    agents: AgentsConfig = field(default_factory=AgentsConfig)

    def settings(self, epsilon: Any, seed: int = 0, sampler: str | None = None) -> Settings:
        """The graph sampler runs until it converges, and takes no key of the paper's model."""
        sampler = sampler or self.sampler
        keys = ["chains", "seconds"]
        if sampler != "graph":
            keys += ["iterations", "utility", "dimensions"]
        chosen = {key: getattr(self, key) for key in keys}
        return Settings(sampler=sampler, epsilon=epsilon, seed=seed, **chosen)


def bundled_configs() -> dict[str, Path]:
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_config(source: str, overrides: list[str] | None = None) -> Config:
    """Read the file or bundled name `source`, then apply each `key=value` of `overrides`."""
    path = _locate(source)
    layers = [(str(path), _parse(read_text(path, limit=MAX_BYTES), path))]
    for override in overrides or ():
        key, equals, value = override.partition("=")
        if not equals:
            raise InputError(f"expected key=value, not {override!r}")
        layer = _parse(f"value: {value}", f"the override of {key}")["value"]
        for part in reversed(key.split(".")):
            layer = {part: layer}
        layers.append(("override", layer))

    merged, place = OmegaConf.structured(Config(name=path.stem)), str(path)
    try:
        for place, layer in layers:  # noqa: B007 (an error names its layer)
            merged = OmegaConf.merge(merged, _tidy(layer, Config))
        place = str(path)
        config = cast(Config, OmegaConf.to_object(merged))
        _check(config)
    except MissingMandatoryValue as error:
        raise InputError(f"{place}: the key {error.full_key} is required") from None
    except OmegaConfBaseException as error:
        raise InputError(f"{place}: {error.full_key}: {str(error).splitlines()[0]}") from None
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return config


def _locate(source: str) -> Path:
    path = Path(source)
    if path.is_file():
        return path
    if source.lower() in bundled_configs():
        return bundled_configs()[source.lower()]
    names = ", ".join(bundled_configs())
    raise InputError(f"{source}: no such file; the bundled configs are: {names}")


def _parse(text: str, source: object) -> Any:
    try:
        parsed = OmegaConf.create(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}") from None
    except RecursionError:
        raise InputError(f"{source}: nested too deeply to be a config") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError):
        parsed = None
    if not isinstance(parsed, DictConfig):
        raise InputError(f"{source}: expected lines of the form `key: value`")
    return OmegaConf.to_container(parsed)


def _tidy(layer: Any, schema: type) -> dict[str, Any]:
    """Check the keys of `layer`, and even out letter case and bare items."""
    kinds: dict[str, Any] = {f.name: f.type for f in fields(schema)}
    tidied = {}
    for written, value in layer.items():
        key = str(written).strip().lower()
        if key not in kinds:
            raise unknown("key", written, kinds)
        if key in tidied:
            raise InputError(f"the key {key} is given twice")
        if is_dataclass(kinds[key]):
            if not isinstance(value, dict):
                raise InputError(f"{key} holds the keys {', '.join(vars(kinds[key]()))}")
            value = _tidy(value, kinds[key])
        elif (key in _LISTS or (schema, key) == (AgentsConfig, "runs")) and not isinstance(
            value, list
        ):
            value = [value]
        elif key == "seeds" and not isinstance(value, list):
            raise InputError("seeds takes a list, such as [0, 1, 2]")
        tidied[key] = _lowered(value) if key in _WORDS else value
    return tidied


def _lowered(value: Any) -> Any:
    if isinstance(value, list):
        return [_lowered(item) for item in value]
    return value.lower() if isinstance(value, str) and "${" not in value else value


def _check(config: Config) -> None:
    for key in ("scenarios", "ip_cov", "epsilon", "seeds", "methods", "alphas", "agents.runs"):
        values = attrgetter(key)(config)
        if (not values and key != "alphas") or any(
            isinstance(v, list | dict | None) for v in values
        ):
            raise InputError(f"{key} needs a plain list of one or more values")
        if len(set(values)) < len(values):
            raise InputError(f"{key} lists a value twice")
    for kind, values, choices in (
        ("protocol", [config.protocol], (*PROTOCOLS, AGENTS)),
        ("sampler", [config.sampler], (*SAMPLERS, "graph")),
        (
            "entry in methods:",
            config.methods,
            AGENT_METHODS if config.protocol == AGENTS else METHODS,
        ),
        ("entry in execution.modes:", config.execution.modes, MODES),
    ):
        for value in values:
            if value not in choices:
                raise unknown(kind, value, choices)
    for key, numbers, least, most in (
        ("ip_cov", config.ip_cov, 0, 1),
        ("noise", [config.noise], 0, 1),
        ("runs", [config.runs], 1, 10**6),
        ("trials", [config.trials], 1, 10**4),
        ("seeds", config.seeds, 0, 2**63),
        ("checkpoint_seconds", [config.checkpoint_seconds], 0, 10**6),
        ("queue_jump.iterations", [config.queue_jump.iterations], 1, 10**8),
        ("queue_jump.max_subsets", [config.queue_jump.max_subsets], 1, 10**7),
        ("max_iterations", [config.max_iterations], 1, 10**12),
        ("ray.workers", [config.ray.workers], 1, 10**4),
        ("agents.runs", config.agents.runs, 1, 10**5),
        ("agents.cases", [config.agents.cases], 1, 10**5),
        ("agents.trials", [config.agents.trials], 1, 10**7),
    ):
        for number in numbers:
            if number is not None and not least <= number <= most:
                raise InputError(f"{key} must be from {least} to {most:,}, not {number}")
    for epsilon in config.epsilon:
        config.settings(epsilon)
    for alpha in (config.alpha, *config.alphas):
        check_estimator("threshold", alpha)
    PlannerSpec(config.execution.llm_url, config.execution.llm_model)
    config.output_dir = os.path.expanduser(config.output_dir)  # noqa: PTH111 (it never raises)
    scheme, found, _ = (config.tracking_uri or "sqlite://").partition("://")
    if not found or scheme == "file":
        raise InputError("tracking_uri must be a server (http://...) or a database (sqlite:///...)")
