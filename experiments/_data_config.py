"""The data config of an experiment, from the same words that the spdnet command takes."""

from collections.abc import Sequence
from typing import Any

from hydra import compose, initialize_config_module
from hydra.errors import HydraException
from omegaconf import OmegaConf


def data_config(overrides: Sequence[str], default: str = "simulated") -> dict[str, Any]:
    """From words such as ``["data=moabb", "data.subjects=[1,2]"]``, for `spdnet.data.load`."""
    for word in overrides:
        if not word.lstrip("+~").startswith(("data=", "data.")):
            raise ValueError(f"Expected data=NAME or data.KEY=VALUE, got {word!r}.")
    sources = [word for word in overrides if word.startswith("data=")] or [f"data={default}"]
    values = [word for word in overrides if word not in sources]
    try:
        with initialize_config_module("spdnet.configs", version_base="1.3"):
            config = compose(overrides=[f"+{sources[-1]}", *values])
    except HydraException as error:
        raise ValueError(str(error)) from error
    return OmegaConf.to_container(config.data, resolve=True)
