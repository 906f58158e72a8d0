"""Helper processes that outlive a Ctrl-C but notice when their parent is gone."""

import subprocess
import sys


def start_child(module: str, *arguments: object) -> "subprocess.Popen[bytes]":
    """The child's standard input is a pipe, which closes however the parent ends."""
    # -P keeps the user's own files in the current folder from shadowing a module.
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        process_group=0,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def end_child(child: "subprocess.Popen[bytes]", patience_s: float = 5.0) -> None:
    if child.stdin is not None:
        child.stdin.close()
    try:
        child.wait(patience_s)
    except subprocess.TimeoutExpired:
        child.kill()
        child.wait()
