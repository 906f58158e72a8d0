import os

import pytest
from hypothesis import settings

from labctl.core.startup import tune_process

tune_process()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

# These go first. One worker then does most of the waiting in real time while the others keep the
# cores busy, and no long test is left to the end.
_LONG_OR_WAITING = (
    "labctl/web/test_browser.py",
    "labctl/controller/test_recovery.py",
    "labctl/test_demo.py",
    "labctl/files/test_batch.py",
    "drivers/test_wire_faults.py",
    "drivers/test_conformance.py",
)


def pytest_collection_modifyitems(items):
    places = {f"tests/{name}": place for place, name in enumerate(_LONG_OR_WAITING)}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(places)))


@pytest.fixture(autouse=True, scope="session")
def _private_folders(tmp_path_factory):
    os.environ["LABCTL_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["LABCTL_LOCKS"] = str(tmp_path_factory.mktemp("locks"))


@pytest.fixture
def analysis_in_place(monkeypatch):
    """A controller analyses as it ends, and starts no process that takes seconds to get ready."""
    monkeypatch.setattr("labctl.control.controller.analysis_pool.Pool.tend", lambda pool: None)
