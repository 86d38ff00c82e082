"""A module whose tensors exist only once it is fitted, and still load into a fresh instance."""

import json
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from spdnet._core.devices import supported
from spdnet.nn import ManifoldModule, spd_parameter, stiefel_parameter

Role = Literal["fixed", "euclidean", "spd", "stiefel"]

_LABELS = ("classes_", "domains_")
# Fitted state that is plain JSON, such as the input's form. Each has a default on the class.
_PLAIN = ("ch_names_", "sfreq_", "_was_flattened", "_has_target_axis", "_is_complex", "_is_adapted")
# Tensors that a fitted estimator may be without; its extra state lists those that it has.
_OPTIONAL = ("gains_", "alignment_", "feature_patterns_")


class FittedModule(ManifoldModule):
    """Keeps fitted tensors as buffers or, if ``trainable``, as parameters on their manifolds."""

    #: The fitted tensors by name, each with the space in which it is fine-tuned.
    _tensors: ClassVar[Mapping[str, Role]] = {}
    trainable: bool = False
    ch_names_: tuple[str, ...] | None = None
    sfreq_: float | None = None
    _was_flattened = False
    _has_target_axis = False
    _is_complex = False
    _is_adapted = False

    def __init__(self) -> None:
        super().__init__()
        self._trial_shape: tuple[int, ...] | None = None
        self._unfitted_device = torch.device("cpu")

    def _parts(self) -> Mapping[str, "FittedModule"]:
        """Fresh, unfitted estimators that this one is made of, by attribute name."""
        return {}

    def _reset(self) -> None:
        """Forget the fit. Rebinds and never mutates, so a shallow copy keeps the old state."""
        device, parts = self._device(), self._parts()
        for part in parts.values():
            part._unfitted_device = device
        self.__dict__.update(_buffers={}, _parameters={}, _modules=dict(parts))
        self.__dict__.update(_unfitted_device=device, _trial_shape=None)
        for name in _LABELS + _PLAIN:
            self.__dict__.pop(name, None)

    def _store(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self._keep_tensor(name, tensor.detach().contiguous())

    def _keep_tensor(self, name: str, tensor: Tensor) -> None:
        role = self._tensors[name]
        if self.trainable and role != "fixed":
            self.register_parameter(name, _parameter(tensor.clone(), role))
        else:
            self._buffers[name] = tensor

    def _store_arrays(self, like: Tensor, **arrays: np.ndarray) -> None:
        dtype = np.float32 if like.dtype == torch.float32 else np.float64
        for name, array in arrays.items():
            tensor = torch.from_numpy(np.ascontiguousarray(array, dtype))
            self._keep_tensor(name, tensor if like.is_cpu else tensor.to(like.device))

    def _fitted(self, name: str, like: Tensor) -> Tensor:
        """A fitted tensor, in the precision and on the device of the input."""
        self._require_fitted()
        tensor = getattr(self, name)
        if not self._is_complex:
            return tensor.to(like)
        dtype = like.dtype.to_complex() if tensor.is_complex() else like.dtype.to_real()
        return tensor.to(like.device, dtype)

    def _require_fitted(self) -> None:
        if self._trial_shape is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted: call fit or load_state_dict first."
            )

    def _device(self) -> torch.device:
        """Where NumPy input is computed."""
        for tensor in (*self._buffers.values(), *self._parameters.values()):
            if tensor is not None:
                return tensor.device
        parts = (part for part in self.modules() if isinstance(part, FittedModule))
        return next((part._device() for part in parts if part is not self), self._unfitted_device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Before the fit there is no tensor that could remember a call of .to(device).
        self._unfitted_device = fn(torch.empty(0, device=self._device())).device
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> Tensor:
        """The input's form and the labels, as JSON in bytes: safetensors holds only tensors."""
        facts: dict[str, Any] = {"trial_shape": self._trial_shape}
        facts |= {name: _pack(self.__dict__[name]) for name in _LABELS if name in self.__dict__}
        facts |= {name: getattr(self, name) for name in _PLAIN if getattr(self, name)}
        if optional := [name for name in _OPTIONAL if name in self._buffers]:
            facts["optional"] = optional
        return torch.tensor(list(json.dumps(facts).encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        facts = json.loads(bytes(state.tolist()))
        shape = facts["trial_shape"]
        self._trial_shape = None if shape is None else tuple(shape)
        self.__dict__.update({name: _unpack(**facts[name]) for name in _LABELS if name in facts})
        for name in _PLAIN:
            value = facts.get(name, getattr(FittedModule, name))
            self.__dict__[name] = tuple(value) if isinstance(value, list) else value

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        state = state_dict.get(prefix + "_extra_state")
        facts = None if state is None else json.loads(bytes(state.tolist()))
        if facts is not None and facts["trial_shape"] is None:
            self._reset()
            self._modules = {}
        elif facts is not None:
            self._make_room(state_dict, prefix, facts.get("optional", []))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _make_room(self, state_dict: dict[str, Tensor], prefix: str, optional: list[str]) -> None:
        """Create the tensors that torch copies into; it reports those missing from the state."""
        if self._trial_shape is None:
            self._reset()
        device = self._device()
        for name in self._tensors:
            current, saved = getattr(self, name, None), state_dict.get(prefix + name)
            if name in _OPTIONAL and name not in optional:
                self._buffers.pop(name, None)
            elif saved is None:
                if current is None:
                    self.register_buffer(name, torch.empty(0, device=device))
            # An optimizer may hold a parameter, whereas a buffer may share the user's array.
            elif not isinstance(current, nn.Parameter) or current.shape != saved.shape:
                self._buffers.pop(name, None)
                self._parameters.pop(name, None)
                dtype = saved.dtype if current is None else current.dtype
                self._store(**{name: saved.to(device, supported(dtype, device), copy=True)})


def precise(X: Tensor) -> Tensor:
    """A small matrix in float64 and within reach of an eigensolver, if need be on the CPU."""
    return (X.cpu() if X.device.type == "mps" else X).double()


def widen_on_cpu(X: Tensor) -> Tensor:
    """The bulk of a fit's data: in float64 on a CPU, but as it is on a GPU, where that is slow."""
    return X.double() if X.is_cpu else X


def on_host(X: Tensor) -> np.ndarray:
    return X.numpy(force=True).astype(np.float64, copy=False)


def _parameter(tensor: Tensor, role: Role) -> nn.Parameter:
    if role == "euclidean":
        return nn.Parameter(tensor)
    return spd_parameter(tensor) if role == "spd" else stiefel_parameter(tensor)


def _pack(labels: np.ndarray) -> dict[str, Any]:
    if labels.dtype.kind in "biuf":
        return {"values": labels.tolist(), "dtype": labels.dtype.name}
    if labels.dtype.kind == "O":
        return {"values": np.array(labels.tolist()).tolist(), "dtype": "object"}
    dtype = "bytes" if labels.dtype.kind == "S" else "str"
    return {"values": labels.astype(str).tolist(), "dtype": dtype}


def _unpack(values: list[Any], dtype: str) -> np.ndarray:
    if dtype not in np.sctypeDict:
        raise ValueError(f"The saved labels have the unknown type {dtype!r}: the state is damaged.")
    return np.array(values, dtype=dtype)
