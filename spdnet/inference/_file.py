"""The model file: safetensors, with one JSON text in its metadata. Its content is not trusted."""

import copy
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import spdnet
from spdnet._core.files import atomic_path
from spdnet._core.limits import MAX_CHANNELS
from spdnet._core.messages import naming
from spdnet._core.seeds import seeded
from spdnet._core.tensors import as_tensor
from spdnet._pipeline import models
from spdnet._pipeline.module import Pipeline
from spdnet._pipeline.preprocessing import RECENTRING, Preprocessing
from spdnet._pipeline.tasks import TASKS

FILE_NAME = "model.safetensors"
FORMAT_VERSION = 2
MAX_FILE_BYTES = 2 * 2**30
MAX_METADATA_BYTES = 2**20
MAX_MATRICES = 1024
DOMAIN_FACTS = ("model_domains", "adapted_domains", "is_adapted")
_KEY = "spdnet"
_FACTORIES = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn)


def write(path: str | os.PathLike[str], module: Pipeline, metadata: Mapping[str, Any]) -> None:
    versions = {"format_version": FORMAT_VERSION, "spdnet_version": spdnet.__version__}
    text = json.dumps({**versions, **metadata}, allow_nan=False)
    tensors = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in module.state_dict().items()
    }
    content = safetensors.torch.save(tensors, {_KEY: text})
    _check_size(len(content), len(text))
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read(path: str | os.PathLike[str], network: Any = None) -> dict[str, Any]:
    """The fields of a `Decoder`."""
    file = Path(path).expanduser()
    file = file / FILE_NAME if file.is_dir() else file
    with naming(file):
        if not file.is_file():
            raise ValueError(f"There is no such file. spdnet train writes a {FILE_NAME}.")
        _check_size(file.stat().st_size, 0)
        facts, tensors = _open(file)
        own = _own_constructor(facts, network)
        try:
            return _rebuild(facts, tensors, own)
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            cause = " ".join(str(error).split())[:200]
            cause = f"it lacks the entry {cause}" if isinstance(error, KeyError) else cause
            blame = "is damaged" if own is None else f"does not fit {models.name_of(network)}"
            raise ValueError(f"The model file {blame}: {cause}") from error


def _own_constructor(facts: Mapping[str, Any], network: Any) -> models.Constructor | None:
    model = facts["model"] if isinstance(facts.get("model"), dict) else {}
    if model.get("name") != models.CUSTOM:
        if network is not None:
            raise ValueError(f"It holds spdnet's own {model.get('name')}: leave out network=.")
        return None
    if network is None:
        raise ValueError(
            f"It holds the weights of a user's own network, {str(model.get('network'))[:200]!r}, "
            "and a model file may not import code. If you trust that class, pass it as network=; "
            "to the command that fine-tunes it, as model=custom model.network=."
        )
    return models.constructor_of(network)


def _check_size(file_bytes: int, metadata_bytes: int) -> None:
    if file_bytes > MAX_FILE_BYTES:
        raise ValueError(
            f"The model file takes {file_bytes / 2**30:.1f} GiB; "
            f"the limit is {MAX_FILE_BYTES >> 30} GiB."
        )
    if metadata_bytes > MAX_METADATA_BYTES:
        raise ValueError(f"The model's metadata is over the limit, {MAX_METADATA_BYTES >> 20} MiB.")


def _open(file: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        with safetensors.safe_open(file, "pt") as stored:
            facts = _parse((stored.metadata() or {}).get(_KEY))
            names = stored.keys()
            return facts, {name: stored.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        if file.suffix == ".ckpt":
            raise ValueError(
                f"This checkpoint only resumes training. Use the {FILE_NAME} of the finished run."
            ) from error
        raise ValueError(
            f"It is truncated, or not a model file ({error}). Copy it again, or train again."
        ) from error


def _parse(text: str | None) -> dict[str, Any]:
    _check_size(0, len(text or ""))
    try:
        facts = json.loads(text or "")
    except (RecursionError, ValueError):
        facts = None
    if not isinstance(facts, dict) or not isinstance(facts.get("format_version"), int):
        raise ValueError("It is a safetensors file, but holds no spdnet model.")
    if not 1 <= facts["format_version"] <= FORMAT_VERSION:
        raise ValueError(
            f"It has format version {facts['format_version']}, and spdnet {spdnet.__version__} "
            f"reads up to version {FORMAT_VERSION}. Upgrade spdnet."
        )
    return facts


class _Budget(TorchFunctionMode):
    """Stops a constructor that asks for far more numbers than the file holds."""

    def __init__(self, elements: int) -> None:
        super().__init__()
        self.left = elements

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func in _FACTORIES and args:
            self.left -= 1024 + math.prod(args if isinstance(args[0], int) else args[0])
            if self.left < 0:
                raise ValueError("its arguments describe a far larger model than its tensors.")
        return func(*args, **(kwargs or {}))


def _rebuild(
    facts: Mapping[str, Any], tensors: Mapping[str, Tensor], own: models.Constructor | None
) -> dict[str, Any]:
    name, arguments = facts["model"]["name"], dict(facts["model"]["arguments"])
    settings = facts["preprocessing"]
    preprocessing = Preprocessing(**{**settings, "axes": tuple(settings["axes"])})
    counts = (
        preprocessing.windows,
        math.prod(preprocessing.axes),
        len(preprocessing.bands or ()),
        len(preprocessing.nodes or ()),
    )
    if (
        max(*counts, len(arguments.get("nodes") or ())) > MAX_MATRICES
        or preprocessing.n_chans > MAX_CHANNELS
    ):
        raise ValueError(
            f"it has over {MAX_CHANNELS} channels, or {MAX_MATRICES} bands and windows."
        )
    if preprocessing.recenter not in RECENTRING or not 0 <= preprocessing.shrinkage <= 1:
        raise ValueError("its preprocessing is not valid.")
    gains = np.array(preprocessing.gains or [1.0] * preprocessing.n_chans, dtype=float)
    if gains.shape != (preprocessing.n_chans,) or not (np.isfinite(gains) & (gains > 0)).all():
        raise ValueError("its channels' gains are not valid.")
    if (task := facts.get("task", "classification")) not in TASKS:
        raise ValueError(f"its task, {task}, is unknown.")
    if not all(as_tensor(tensor).isfinite().all() for tensor in tensors.values()):
        raise ValueError("it holds numbers that are not finite.")
    budget = _Budget(8 * sum(tensor.numel() for tensor in tensors.values()) + 2**20)
    with seeded(), budget:
        model = (own or models.look_up(name, task).constructor)(**arguments)
    module = Pipeline(preprocessing, models.describe(own, model) if own else models.look_up(name))
    module.model = model
    weights = [tensors[f"model.{key}"] for key, _ in module.model.named_parameters()]
    if weights and weights[0].dtype == torch.float64:
        module.model.double()
    _restore_domains(module, facts.get("domains"), tensors)
    module.load_state_dict(tensors)
    classes = np.array(facts["classes"])
    n_outputs = arguments.get("n_outputs") or len(getattr(model, "classes_", classes))
    if TASKS[task].has_classes != (module.targets is None):
        raise ValueError(f"its tensors are not those of a {task}.")
    n_outputs = n_outputs if module.targets is None else module.targets.shape[1]
    if classes.shape != (n_outputs,):
        raise ValueError(f"it names {classes.size} classes for {n_outputs} outputs.")
    return {
        "name": name,
        "arguments": arguments,
        "module": module.eval().requires_grad_(False),
        "classes": classes,
        "scale": float(facts["scale"]),
        "ch_names": facts["ch_names"] and tuple(facts["ch_names"]),
        "recipe": facts["recipe"] and dict(facts["recipe"]),
        "network": facts["model"].get("network"),
        "task_name": task,
        "trained_on": tuple(map(str, facts.get("trained_on", ()))),
    }


def _restore_domains(module: Pipeline, facts: Any, tensors: Mapping[str, Tensor]) -> None:
    if facts is None:  # format 1
        return
    trained, adapted, module.is_adapted = (facts[key] for key in DOMAIN_FACTS)
    module.model_domains, module.adapted_domains = [*map(str, trained)], [*map(str, adapted)]
    shapes = {key: tensor.shape for key, tensor in module.model.state_dict().items()}
    for index in range(len(adapted) * module.model_adapts):
        # Checked before each copy, so that a list of names cannot fill the memory.
        if any(tensors[f"adapted_models.{index}.{key}"].shape != shapes[key] for key in shapes):
            raise ValueError(f"its model for the domain {adapted[index]} has other sizes.")
        module.adapted_models.append(copy.deepcopy(module.model))
