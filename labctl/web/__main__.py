"""The dashboard's process. `launch` starts it, and reads its first line of output."""

import errno
import json
import os
import socket
import sys
import threading
from pathlib import Path

from labctl.core.children import parent_pipe
from labctl.core.startup import tune_process
from labctl.core.token import lab_token


def main(lab: Path, host: str, port: int) -> None:
    tune_process()
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        listener = socket.create_server((host, port), family=family, backlog=256)
    except (OSError, UnicodeError) as error:
        _tell_parent(error=_explain(host, port, error))
        return
    # asyncio sets this only on sockets of its own; without it each answer can stall for 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    _end_with_parent()
    # Requests wait in the backlog during the slow imports, so the controller need not.
    _tell_parent(port=listener.getsockname()[1])

    import uvicorn

    from labctl.web.app import create_app

    config = uvicorn.Config(
        create_app(lab, lab_token(lab), bound_to=listener.getsockname()[0]),
        log_level="error",
        http="h11",
        ws="none",
        lifespan="off",
        proxy_headers=False,
        server_header=False,
        h11_max_incomplete_event_size=16_384,
    )
    uvicorn.Server(config).run([listener])


def _end_with_parent() -> None:
    pipe = parent_pipe()

    def watch() -> None:
        try:
            pipe.read()
        finally:
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _tell_parent(**answer: object) -> None:
    sys.stdout.write(json.dumps(answer) + "\n")
    sys.stdout.flush()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _explain(host: str, port: int, error: Exception) -> str:
    if getattr(error, "errno", None) == errno.EADDRINUSE:
        return f"Port {port} is taken by another program. Choose another with --port."
    return (
        f"The dashboard cannot listen on {host}, port {port} ({error}). "
        "Give an address of this computer with --host, and a free port with --port."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
