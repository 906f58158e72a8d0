"""Headless Chromium, where there is one."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")


def _missing(why):
    if os.environ.get("LABCTL_REQUIRE_BROWSER") == "1":
        pytest.fail(f"LABCTL_REQUIRE_BROWSER is set, but {why}")
    pytest.skip(why)


@contextmanager
def chromium():
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _missing("Playwright is not installed: pip install playwright")
    with sync_playwright() as playwright:
        path = next(filter(None, map(shutil.which, _NAMES)), playwright.chromium.executable_path)
        if not Path(path).exists():
            _missing("there is no Chromium on PATH: install it, or `playwright install chromium`")
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        try:
            yield browser
        finally:
            browser.close()
