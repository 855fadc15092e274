import os
import warnings

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from botorch_dbe.errors import SearchWarning

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    phases=[Phase.explicit, Phase.generate],  # Most inputs are seeds, which do not shrink.
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=500)
settings.load_profile("seeded")

# Tests run side by side on small tensors: threads would only compete.
torch.set_num_threads(1)
threadpool_limits(1)
os.environ["OMP_NUM_THREADS"] = "1"

NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_CUDA)])
def device(request):
    return torch.device("cuda:0" if request.param == "cuda" else "cpu")


@pytest.fixture(autouse=True)
def _seeded_and_strict():
    """A mismatch of evaluators, or a failed search, fails any test that does not expect it."""
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SearchWarning)
        yield
