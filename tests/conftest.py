import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("quick")
torch.set_num_threads(1)
# So that a failure in this shared module shows its values too.
pytest.register_assert_rewrite("tests.models.enclosure")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published models and data, which is no part of the project."""
    folder = os.environ.get("TORCHNODEV_DATA")
    if not folder:
        pytest.skip("needs the published models and data: set TORCHNODEV_DATA to their folder")
    return Path(folder)
