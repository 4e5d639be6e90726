import os

import pytest
from hypothesis import HealthCheck, settings

from support.commands import Command

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# As in the launcher's children, so that numbers can be compared to the last bit.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# The tests start hundreds of processes, and each would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture
def plantloop(tmp_path):
    """Start a command in the test's folder. Whatever still runs at the end is killed."""
    started = []

    def start(*arguments):
        started.append(Command(*arguments, cwd=tmp_path))
        return started[-1]

    yield start
    for command in started:
        command.close()
