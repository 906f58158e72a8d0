"""One contender in a process of its own, under labctl's Python or the peers'.

For each line on standard input it does the work once, and answers with the time taken.
"""

import importlib
import importlib.metadata
import json
import os
import sys
import time

import numpy as np


def main(module, function, distribution, inputs_file, answer_file):
    # Peers print, some from compiled code. Only the answers may go to the parent.
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    prepare = getattr(importlib.import_module(module), function)
    with np.load(inputs_file) as stored:
        inputs = dict(stored)
    version, work = importlib.metadata.version(distribution), None
    for _ in sys.stdin:
        started = time.perf_counter()
        work = work or prepare(inputs)
        answer = work()
        seconds = time.perf_counter() - started
        np.savez(answer_file, **answer)
        print(json.dumps({"seconds": seconds, "version": version}), file=answers, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
