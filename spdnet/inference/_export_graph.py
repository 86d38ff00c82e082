"""A module as a graph of plain torch operators, with all that its input cannot change folded."""

from operator import attrgetter
from typing import Any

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
