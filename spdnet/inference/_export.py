"""A trained model as a file that runs without spdnet."""

import copy
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import spdnet
from spdnet._core.files import atomic_path
from spdnet.inference._decoder import Decoder
from spdnet.inference._domains import chosen_domain
from spdnet.inference._export_check import disagreement, outputs_for, real_probes, simulated_probes
from spdnet.inference._export_graph import quietly, trace, writer_for

FORMAT_VERSION = 1
_PRECISIONS = {"auto": ("float32", "float64"), "float32": ("float32",), "float64": ("float64",)}


@dataclass(frozen=True)
class Exported:
    """What `export` wrote. ``error`` is the largest gap to the model's probabilities, or to
    its targets in units of their deviation.
    """

    path: Path
    takes: str
    input_shape: tuple[int, ...]
    precision: str
    error: float
    checked_on: str
    gives: str = "probabilities"
    note: str = ""

    def __str__(self) -> str:
        shape = ", ".join(map(str, ("batch", *self.input_shape)))
        inside = " It computes in float64." if self.precision == "float64" else ""
        return (
            f"Wrote {self.path}: float32 {self.takes} ({shape}) to {self.gives}.{inside}\n"
            f"On {self.checked_on}, it is within {self.error:.1e} of the model.{self.note}"
        )


def _input_of(decoder: Decoder, takes: str) -> tuple[str, tuple[int, ...]]:
    preprocessing = decoder.preprocessing
    if takes == "auto":
        takes = "covariances" if preprocessing.is_plain else "signals"
    if takes == "covariances":
        if preprocessing.keeps_signals:
            raise ValueError(f"This {decoder.name} model works on signals: use takes=signals.")
        return takes, preprocessing.shape[-2:] if preprocessing.is_plain else preprocessing.shape
    if takes != "signals":
        raise ValueError(f"takes must be auto, covariances or signals, got {takes}.")
    if preprocessing.n_times is None:
        raise ValueError("This model was trained on covariances: use takes=covariances.")
    return takes, (preprocessing.n_chans, preprocessing.n_times)


def export(
    decoder: Decoder,
    output: str | os.PathLike[str],
    *,
    takes: str = "auto",
    precision: str = "auto",
    check: str | os.PathLike[str] | None = None,
    domain: Any = None,
) -> Exported:
    """Write a model as .onnx or .pt2, by the suffix, as ``spdnet export`` does.

    The graph maps a float32 batch of any size, in the training data's units, to probabilities, or
    to a regression's targets. The file takes its name only after it has been opened again and
    agreed with the model.

    Args:
        decoder: the model, from `spdnet.load`.
        output: the file to write.
        takes: "covariances" or "signals". By default, covariances if the model sees just each
            trial's covariance, and signals if it has bands, windows or filters of its own.
        precision: of the arithmetic. By default float32, and float64 if that fails the check.
        check: a file of real trials to compare on, besides simulated ones.
        domain: the session whose statistics go into the graph, as in `Decoder.predict`.

    Returns:
        The path, what the graph takes, and its largest error on the check.
    """
    path = Path(output).expanduser()
    write, (takes, shape) = writer_for(path), _input_of(decoder, takes)
    if precision not in _PRECISIONS:
        raise ValueError(f"precision must be auto, float32 or float64, got {precision}.")
    decoder, takes_signals = copy.deepcopy(decoder).to("cpu"), takes == "signals"
    chosen, fallback = chosen_domain(decoder.module, domain)
    gives = "probabilities" if decoder.task.has_classes else "targets"
    probes = simulated_probes(decoder, shape, takes_signals)
    checked_on = f"{len(probes)} simulated trials"
    if check is not None:
        real = real_probes(decoder, check, shape, takes_signals)
        probes = torch.cat([probes, real])
        checked_on += f" and {len(real)} of {Path(check).name}"
    expected = outputs_for(decoder, probes, takes_signals, chosen)
    note = fallback and f"\n{fallback} To export for one of them, give domain=."
    metadata = {
        "format_version": FORMAT_VERSION,
        "spdnet_version": spdnet.__version__,
        **decoder.metadata(),
        "takes": takes,
        "gives": gives,
        "domain": chosen,
        "input_shape": shape,
        "sfreq": decoder.sfreq,
    }
    with atomic_path(path) as temporary, quietly():
        for name in _PRECISIONS[precision]:
            module = Deployed(decoder, takes_signals, getattr(torch, name), chosen)
            try:
                run = write(trace(module, probes[:3].clone()), metadata, temporary)
                error, complaint = disagreement(run, probes, expected, decoder)
            except OSError:
                raise
            except Exception as failure:  # the exporters and the runtime each have their own
                cause = str(failure.__cause__ or failure).strip().split("\n")[0][:300]
                raise ValueError(
                    f"This {decoder.name} model cannot become {path.name} in {name}: {cause}"
                ) from failure
            if complaint is None:
                return Exported(path, takes, shape, name, error, checked_on, gives, note)
        advice = "Try precision=float64" if name == "float32" else "Train with more shrinkage"
        raise ValueError(f"{path} is not written: on {checked_on}, {complaint}. {advice}.")


class Deployed(nn.Module):
    """Computes in ``dtype``, from trials if ``takes_signals`` and else from raw covariances."""

    def __init__(
        self, decoder: Decoder, takes_signals: bool, dtype: torch.dtype, domain: str | None = None
    ) -> None:
        super().__init__()
        self.pipeline = copy.deepcopy(decoder.module).cpu().eval().requires_grad_(False)
        self.takes_signals, self.dtype = takes_signals, dtype
        self.task, self.domain = decoder.task, domain

    def forward(self, X: Tensor) -> Tensor:
        X, preprocessing = X.to(self.dtype), self.pipeline.preprocessing
        if self.takes_signals:
            X = preprocessing(X)
        else:
            X = preprocessing.balanced(X, is_covariance=True)
            X = X[(slice(None), *[np.newaxis] * len(preprocessing.axes) * preprocessing.is_plain)]
        return self.task.values(self.pipeline(X, self.domain)).float()
