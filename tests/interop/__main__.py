"""`make interop`: install the peers into an environment of their own, and run these tests there.

That environment also sees this one's packages, behind its own, so only the peers are fetched.
"""

import os
import site
import subprocess
import sys
import venv
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
ENVIRONMENT = ROOT / "build" / "interop"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PEERS = HERE / "peers.txt"


def install():
    wanted = f"{sys.prefix}\n{PEERS.read_text(encoding='utf-8')}"
    stamp = ENVIRONMENT / "installed.txt"
    if stamp.exists() and stamp.read_text(encoding="utf-8") == wanted:
        return
    print(f"Installing the peers into {ENVIRONMENT}", flush=True)
    venv.create(ENVIRONMENT, with_pip=True, clear=not stamp.exists())
    where = "import sysconfig; print(sysconfig.get_path('purelib'))"
    packages = Path(subprocess.check_output([PYTHON, "-c", where], text=True).strip())
    (packages / "zz_labctl.pth").write_text(
        "".join(f"import site; site.addsitedir({path!a})\n" for path in site.getsitepackages()),
        encoding="ascii",
    )
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if subprocess.run([*pip, "--requirement", PEERS], check=False).returncode:
        sys.exit(f"The peers of {PEERS} could not be installed.")
    stamp.write_text(wanted, encoding="utf-8")


if __name__ == "__main__":
    install()
    command = [PYTHON, "-m", "pytest", "-o", f"testpaths={HERE.relative_to(ROOT).as_posix()}"]
    environment = os.environ | {"LABCTL_INTEROP": "1"}
    done = subprocess.run([*command, *sys.argv[1:]], cwd=ROOT, env=environment, check=False)
    sys.exit(done.returncode)
