"""Writing a traced graph as ONNX or .pt2, and opening the file again as its users would."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.export import ExportedProgram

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
        output_names=["probabilities"],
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
