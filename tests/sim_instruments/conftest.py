import pytest

from tests.sim_instruments.rig import Rig, wired


@pytest.fixture
def bench(caplog):
    """Starts rigs. A test fails if a simulator crashed on anything that it was sent."""
    rigs = []

    def start(*arguments, **keywords):
        rigs.append(Rig(*arguments, **keywords))
        return rigs[-1]

    yield start
    for rig in rigs:
        rig.close()
    crashes = [r for r in caplog.get_records("call") if r.name.startswith("labctl.sim_instruments")]
    assert not crashes


@pytest.fixture
def single(bench):
    """One instrument, "it", on one half-charged cell."""
    return lambda kind, **options: bench({"it": wired(kind, **options)})
