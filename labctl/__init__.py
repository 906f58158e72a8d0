"""Run, protect and analyse battery tests."""

import os.path
import sys
from typing import TYPE_CHECKING

from labctl._moved import MovedModules

__version__ = "0.1.0"

# In a checkout the four libraries sit beside this package; a wheel has them inside it.
_here = os.path.dirname(__file__)  # noqa: PTH120
if not os.path.isdir(os.path.join(_here, "protocols")):  # noqa: PTH112, PTH118
    __path__.append(os.path.dirname(_here))  # noqa: PTH120

sys.meta_path.insert(0, MovedModules)

from labctl.core.errors import InputError, LabError  # noqa: E402
from labctl.core.table import Table  # noqa: E402

if TYPE_CHECKING:
    from labctl.lab import Lab
else:
    # On first use: workers, plugins and `labctl analyze` do without it.
    def __getattr__(name: str) -> object:
        if name not in ("Lab", "lab", "rows"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from labctl.lab import Lab

        globals()["Lab"] = Lab
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = ["InputError", "Lab", "LabError", "Table", "__version__"]
