import subprocess
import sys

from tests.labctl.files.samples import rows, write


def test_summarising_a_file_loads_only_what_it_needs(tmp_path):
    """Loading is most of what a person waits for."""
    script = (
        "import atexit, sys; from labctl.cli import main\n"
        "needless = {'scipy', 'numba', 'rich', 'labctl.lab', 'labctl.analysis.ic'}\n"
        "atexit.register(lambda: print(sorted(needless & set(sys.modules))))\n"
        "main()"
    )
    arguments = ["analyze", "cycles", write(tmp_path / "cell.csv", rows()), "--json"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    answer, loaded = done.stdout.splitlines()
    assert "discharge_ah" in answer and loaded == "[]", done.stderr
