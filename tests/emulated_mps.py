"""An Apple GPU, emulated: tensors stay on the CPU, and a mark on their storage says "mps".

It computes with the CPU's kernels, so it says nothing of speed or rounding. It notes what a Mac
would refuse: an operator without an MPS kernel, float64, and tensors of two devices in one call.
"""

import contextlib
import functools
import itertools
import traceback
from importlib import resources
from pathlib import Path
from unittest import mock

import torch
import yaml
from torch import Tensor
from torch.overrides import TorchFunctionMode, redispatch_function
from torch.utils._python_dispatch import TorchDispatchMode

import spdnet
from spdnet.linalg._matmul import _CoupledRoots

MPS, CPU = torch.device("mps", 0), torch.device("cpu")
_ANSWERS = {"device": MPS, "is_cpu": False, "is_mps": True}
_MOVES = {Tensor.to, Tensor.cpu, Tensor.type_as}
_BACKWARD = {Tensor.backward, torch.autograd.backward, torch.autograd.grad}
#: These take tensors of two devices.
_MIXING = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "expand_as", "view_as"}


@functools.cache
def _declarations():
    file = resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(file.read_text("utf-8"), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


@functools.cache
def has_mps_kernel(name):
    """By torch's own table. A composite operator runs if the one that does its work does."""
    entry = _declarations().get(name)
    if entry is None:
        return False
    if "structured_delegate" in entry:
        return has_mps_kernel(entry["structured_delegate"])
    keys = {key for own in entry.get("dispatch", ()) for key in own.split(", ")}
    if "MPS" in keys or "CPU" in keys:
        return "MPS" in keys
    out = f"{name.partition('.')[0]}.out"
    return out == name or out not in _declarations() or has_mps_kernel(out)


def _tensors(values):
    """Among the values, and in their lists."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += _tensors(value)
    return found


def _is_marked(tensor):
    return "is_mps" in tensor.untyped_storage().__dict__


def _mark(value):
    for tensor in _tensors([value]):
        tensor.untyped_storage().is_mps = True
    return value


def _watched_at_first(function):
    """For Newton–Schulz, which makes most of a run's calls, and the same ones every time."""
    count = itertools.count()

    def run(X, *args):
        if not _is_marked(X) or next(count) < 3:
            return function(X, *args)
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            return _mark(function(X, *args))

    return run


class Emulation(contextlib.ExitStack):
    """Within it, ``device="mps"`` works.

    Attributes:
        refusals: what a Mac would have refused, each with our line that led to it.
        operators: all that ran on the device.
    """

    def __enter__(self):
        self.refusals, self.operators = set(), set()
        self.is_moving = self.makes_on_device = False
        super().__enter__()
        for name, value in {
            "torch.backends.mps.is_available": True,
            "torch.mps.get_rng_state": torch.get_rng_state(),
            "torch.mps.set_rng_state": None,
            "torch.mps.manual_seed": None,
            "lightning.fabric.accelerators.mps.MPSAccelerator.is_available": True,
            # spdnet takes other routes under a dispatch mode, and this one is not the user's.
            "torch._C._len_torch_dispatch_stack": 0,
        }.items():
            self.enter_context(mock.patch(name, lambda *args, value=value, **kwargs: value))
        self.enter_context(
            mock.patch.object(_CoupledRoots, "forward", _watched_at_first(_CoupledRoots.forward))
        )
        self.enter_context(_Operators(self))
        self.enter_context(_Functions(self))
        return self

    @contextlib.contextmanager
    def setting(self, **flags):
        before = {name: getattr(self, name) for name in flags}
        vars(self).update(flags)
        try:
            yield
        finally:
            vars(self).update(before)

    def refuse(self, what):
        root = str(Path(spdnet.__file__).parent)
        stack = traceback.StackSummary.extract(traceback.walk_stack(None), lookup_lines=False)
        ours = [frame for frame in stack if frame.filename.startswith(root)][:2]
        places = (f"{frame.filename[len(root) + 1 :]}:{frame.lineno}" for frame in ours)
        self.refusals.add(f"{what}, at {' < '.join(places)}")

    def check_dtypes(self, value):
        if any(x.dtype in (torch.float64, torch.complex128) for x in _tensors([value])):
            self.refuse("float64")


class _Operators(TorchDispatchMode):
    """Sees each ATen operator, those of the backward pass too."""

    def __init__(self, emulation):
        super().__init__()
        self.emulation = emulation

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self._run(self.emulation, operator, args, kwargs or {})

    def _run(self, emulation, operator, args, kwargs):
        inputs = _tensors([*args, *kwargs.values()])
        inputs = inputs[:1] if operator is torch.ops.aten.copy_.default else inputs
        is_on_device = any(map(_is_marked, inputs)) if inputs else emulation.makes_on_device
        if emulation.is_moving or not is_on_device:
            return operator(*args, **kwargs)
        if torch.is_inference_mode_enabled():  # composite operators then arrive whole
            with self:
                if (result := operator.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        name = operator.name().removeprefix("aten::")
        emulation.operators.add(name)
        if not has_mps_kernel(name):
            emulation.refuse(f"{name} has no MPS kernel")
        return _mark(operator(*args, **kwargs))


class _Functions(TorchFunctionMode):
    """Sees each call from Python, and answers for the device."""

    def __init__(self, emulation):
        super().__init__()
        self.emulation = emulation

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if function in _BACKWARD:
            # Our own backward passes ask for the device too, and torch's make zeros on it.
            with self.emulation.setting(makes_on_device=_is_marked(_tensors(args)[0])), self:
                return redispatch_function(function, types, args, kwargs)
        if function in _MOVES:
            return self._move(function, *args, **kwargs)
        inputs = _tensors([*args, *kwargs.values()])
        is_marked = any(map(_is_marked, inputs))
        if name == "__get__" and is_marked and function.__self__.__name__ in _ANSWERS:
            return _ANSWERS[function.__self__.__name__]
        if kwargs.get("device") is not None:
            return self._make(function, args, kwargs)
        if name in _MIXING or not is_marked:
            return function(*args, **kwargs)
        if name == "__array__" or (name == "numpy" and not kwargs.get("force")):
            self.emulation.refuse("NumPy cannot read the device")
        if name in ("numpy", "__array__"):
            return function(self._move(Tensor.cpu, args[0]), *args[1:], **kwargs)
        if name in ("__getitem__", "__setitem__"):  # indices may stay on the CPU
            inputs = _tensors((args[0], args[2:])) if _is_marked(args[0]) else inputs
        if any(x.ndim and not _is_marked(x) for x in inputs):
            self.emulation.refuse(f"{name} is given tensors of two devices")
        result = function(*args, **kwargs)
        self.emulation.check_dtypes(result)
        return _mark(result)

    def _make(self, function, args, kwargs):
        device, kwargs["device"] = torch.device(kwargs["device"]), CPU
        if function in (torch.tensor, torch.as_tensor) or any(map(_is_marked, _tensors(args))):
            with self.emulation.setting(is_moving=True):
                return self._move(Tensor.to, function(*args, **kwargs), device)
        with self.emulation.setting(makes_on_device=device.type == "mps"):
            if device.type != "mps":
                return function(*args, **kwargs | {"device": device})
            result = function(*args, **kwargs)
        self.emulation.check_dtypes(result)
        return _mark(result)

    def _move(self, function, X, *args, copy=False, **kwargs):
        source = MPS if _is_marked(X) else X.device
        if function is Tensor.cpu:
            device, dtype = CPU, None
        elif args and isinstance(args[0], Tensor):
            device, dtype = MPS if _is_marked(args[0]) else args[0].device, args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        device = device or source
        real = CPU if device.type == "mps" else device
        with self.emulation.setting(is_moving=True):
            result = X.to(real, dtype or X.dtype, copy=copy or device.type != source.type)
        if "mps" in (device.type, source.type):
            # A Mac converts before it copies, so the way to float64 is .cpu() first.
            self.emulation.check_dtypes(result)
        return _mark(result) if device.type == "mps" else result
