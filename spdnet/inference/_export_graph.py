"""A module as a graph of plain operators, written as ONNX or .pt2 and opened again."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.export import Dim, ExportedProgram

from spdnet._core.torch_private import metadata_assertion
from spdnet.linalg import backend

# These notes hold the paths of the machine that exported, and outweigh the graph itself.
_TRACE_NOTES = ("stack_trace", "nn_module_stack", "source_fn_stack", "from_node", "torch_fn")


def _widen(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(torch.float64 if value.is_floating_point() else value.dtype)
    return torch.float64 if value is torch.float32 else value


def _evaluate_constants(module: fx.GraphModule) -> dict[fx.Node, Any]:
    """The value of each node that does not depend on the input, computed in float64."""
    values: dict[fx.Node, Any] = {}
    for node in module.graph.nodes:
        if node.op == "get_attr":
            values[node] = _widen(attrgetter(node.target)(module))
        elif node.op == "call_function" and all(each in values for each in node.all_input_nodes):
            args, kwargs = fx.node.map_aggregate(
                (node.args, dict(node.kwargs)),
                lambda arg: values[arg] if isinstance(arg, fx.Node) else _widen(arg),
            )
            values[node] = node.target(*args, **kwargs)
    return values


def _fold(module: fx.GraphModule) -> fx.GraphModule:
    """Replace the constant parts, such as the inverse root of a class mean, by their values."""
    for node in module.graph.find_nodes(op="call_function", target=metadata_assertion()):
        module.graph.erase_node(node)
    values, root, graph = _evaluate_constants(module), nn.Module(), fx.Graph()
    copies: dict[fx.Node, fx.Node] = {}
    stored: dict[Any, fx.Node] = {}

    def look_up(node: fx.Node) -> Any:
        if node not in values:
            return copies[node]
        if not isinstance(values[node], Tensor):
            return values[node]
        value = values[node].to(node.meta["val"].dtype).clone(memory_format=torch.contiguous_format)
        key = (value.dtype, value.shape, value.numpy().tobytes())
        if key not in stored:
            root.register_buffer(f"constant_{len(stored)}", value)
            stored[key] = graph.get_attr(f"constant_{len(stored)}")
        return stored[key]

    for node in module.graph.nodes:
        if node.op == "output":
            graph.output(look_up(node.all_input_nodes[0]))
        elif node not in values:
            copies[node] = graph.node_copy(node, look_up)
            copies[node].meta.clear()
    return fx.GraphModule(root, graph)


def trace(module: nn.Module, example: Tensor) -> ExportedProgram:
    """The module's graph, by matrix products alone, for batches of any size."""
    axes = ({0: Dim("batch")},)  # not a constant, since making a Dim imports SymPy
    with torch.no_grad():
        with backend("matmul"):
            whole = torch.export.export(module, (example,), dynamic_shapes=axes)
        folded = _fold(whole.module(check_guards=False))
        program = torch.export.export(folded, (example,), dynamic_shapes=axes)
    for node in program.graph.nodes:
        for note in _TRACE_NOTES:
            node.meta.pop(note, None)
    return program


#: The written file, as a function from a batch to its probabilities.
Runner = Callable[[np.ndarray], np.ndarray]
Writer = Callable[[ExportedProgram, Mapping[str, Any], Path], Runner]

_ONNX_PACKAGES = ("onnx", "onnxruntime", "onnxscript")
_OPSET = 18


@contextmanager
def quietly() -> Iterator[None]:
    """torch's exporters warn of their own internals, and of packages that no graph here needs."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*LeafSpec|The given buffer is not writable")
            yield
    finally:
        logger.setLevel(level)


def _write_onnx(program: ExportedProgram, metadata: Mapping[str, Any], path: Path) -> Runner:
    import onnxruntime
    from onnxscript import ir
    from onnxscript.ir.passes import common as passes

    # The exporter's optimizer drops sums with constants below 1e-8, and those matter in volts.
    model = torch.onnx.export(
        program,
        input_names=["X"],
        output_names=[metadata["gives"]],
        opset_version=_OPSET,
        optimize=False,
        verbose=False,
    )
    assert model is not None
    graph = model.model.graph
    for value in (graph.inputs[0], graph.outputs[0]):
        assert value.shape is not None
        value.shape = ir.Shape(["batch", *value.shape[1:]])
    passes.ClearMetadataAndDocStringPass()(model.model)
    model.model.metadata_props.update({key: json.dumps(value) for key, value in metadata.items()})
    model.save(path, external_data=False)
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, torch.get_num_threads()
    session = onnxruntime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
    return lambda X: session.run(None, {"X": X})[0]


def _write_pt2(program: ExportedProgram, metadata: Mapping[str, Any], path: Path) -> Runner:
    # A file object keeps the temporary name out of the archive.
    with path.open("wb") as file:
        torch.export.save(program, file, extra_files={"metadata.json": json.dumps(metadata)})
    with path.open("rb") as file:
        module = torch.export.load(file).module()
    return lambda X: module(torch.from_numpy(X)).numpy(force=True)


def writer_for(path: Path) -> Writer:
    """The format's writer, by the suffix."""
    if path.suffix.lower() == ".pt2":
        return _write_pt2
    if path.suffix.lower() != ".onnx":
        raise ValueError(f"Cannot export to {path}: the name must end in .onnx or .pt2.")
    if missing := [name for name in _ONNX_PACKAGES if find_spec(name) is None]:
        raise ValueError(
            f"Export to ONNX needs spdnet's onnx extra, and {missing[0]} is not installed. Run "
            f"pip install {' '.join(_ONNX_PACKAGES)}, or export to a .pt2 file, which needs none."
        )
    return _write_onnx
