"""Charts for a page. One that cannot be made leaves a note, and the page goes on."""

from collections.abc import Callable
from typing import Any

from labctl.figures.layout import Json


def attempt(title: str, make: Callable[..., Json], *arguments: Any) -> Json:
    try:
        return make(*arguments)
    except Exception as error:
        return failure(title, error)


def failure(title: str, error: Exception) -> Json:
    return {"key": title, "title": title, "error": f"{type(error).__name__}: {error}"}
