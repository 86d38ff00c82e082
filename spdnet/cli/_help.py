"""The help texts. They quote the config files, so they need neither Hydra nor torch."""

import re
import textwrap
from importlib import resources

VERBS = {
    "train": "Fit one model, and score it on held-out trials.",
    "evaluate": "Cross-validate a model within sessions, across sessions or across subjects.",
    "predict": "Apply a saved model to trials, covariances or recordings.",
    "export": "Write a saved model as ONNX or as a torch.export program.",
}
_EXAMPLES = {
    "train": "spdnet train data=arrays data.path=trials.npz model=tangent output_dir=run",
    "evaluate": "spdnet evaluate --multirun model=mdm,csp,spdnet protocol=within_session",
    "predict": "spdnet predict checkpoint=run/model.safetensors input=new.npz output=labels.csv",
    "export": "spdnet export checkpoint=run/model.safetensors output=model.onnx",
}
_FLAGS = """\
Flags:
  --cfg job          print the whole config, with the options of the chosen data and model
  --multirun         run every combination of KEY=A,B,...
  --config-dir DIR   also look for config files there
  --config-name NAME start from that config file"""


def overview() -> str:
    return "\n".join(
        [
            "Usage: spdnet COMMAND [KEY=VALUE ...]\n",
            "Learn on covariance (SPD) matrices of EEG.\n\nCommands:",
            *(f"  {verb:<10}{purpose}" for verb, purpose in VERBS.items()),
            "\n`spdnet train` alone runs on simulated EEG. `spdnet COMMAND --help` lists the keys.",
        ]
    )


def choices(group: str) -> list[str]:
    files = resources.files("spdnet.configs").joinpath(group).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files)


def verb_help(verb: str) -> str:
    fits = verb in ("train", "evaluate")
    parts = [f"Usage: spdnet {verb} [KEY=VALUE ...]", VERBS[verb], f"  {_EXAMPLES[verb]}", _FLAGS]
    if fits:
        groups = (f"{name}={'|'.join(choices(name))}" for name in ("data", "model", "paradigm"))
        wrapped = (
            textwrap.fill(line.replace("|", " | "), 96, subsequent_indent="  ") for line in groups
        )
        parts.append("Choices:\n" + textwrap.indent("\n".join(wrapped), "  "))
    keys = "\n".join(_keys(name) for name in ((verb, "run", "base") if fits else (verb,)))
    note = " (a model or a paradigm may set others)" if fits else ""
    return "\n\n".join([*parts, f"Keys and defaults{note}:\n{textwrap.indent(keys, '  ')}"])


def _keys(name: str) -> str:
    text = resources.files("spdnet.configs").joinpath(f"{name}.yaml").read_text("utf-8")
    return re.sub(r"(?m)^(#.*\n)*defaults:\n(  - .*\n)+", "", text).strip()
