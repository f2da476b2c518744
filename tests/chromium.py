"""Headless Chromium, and what a page has drawn in it."""

import contextlib
import shutil

import pytest

FLAGS = [
    *("--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *(
        "--disable-sync",
        "--disable-gpu-compositing",
        "--enable-unsafe-swiftshader",
    ),  # the last gives WebGL without a graphics card
]


@pytest.fixture(scope="module")
def tab():
    """One for a module, so that plotly is compiled once. Not for the session, as playwright keeps a loop running."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("needs chromium, chromium-browser or google-chrome on PATH")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program, args=FLAGS).new_page(timezone_id="America/New_York")
        page.set_default_timeout(120_000)
        yield page


@contextlib.contextmanager
def listening(page, **listeners):
    for event, listener in listeners.items():
        page.on(event, listener)
    try:
        yield page
    finally:
        for event, listener in listeners.items():
            page.remove_listener(event, listener)


def traces(page, figure):
    return page.evaluate("id => document.getElementById(id).data", figure)


def named(page, figure, name):
    return next(trace for trace in traces(page, figure) if trace.get("name") == name)
