"""The examples in the docstrings take ``np`` and ``torch`` as given."""

import numpy as np
import pytest
import torch


@pytest.fixture(autouse=True, scope="session")
def doctest_names(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update(np=np, torch=torch)
