"""Settings for a process that is labctl's alone, made before it loads its libraries."""

import atexit
import gc
import os

from labctl.core.pauses import NEW_OBJECTS_PER_COLLECTION


def tune_process() -> None:
    # Our matrices are small. Threads only slow them, most of all when the other cores are busy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # it would search every package
    # Loading the libraries makes some hundred thousand objects, none of them garbage.
    gc.set_threshold(NEW_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # or Python looks over every library once more as it leaves
