"""Headless Chromium, and what a page has drawn in it."""

import shutil

import pytest

FLAGS = [
    *("--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--enable-unsafe-swiftshader"),  # the last gives WebGL without a graphics card
]


@pytest.fixture(scope="module")
def browser():
    """Not for the whole session, as playwright keeps an event loop running."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("needs chromium, chromium-browser or google-chrome on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


def traces(page, figure):
    return page.evaluate("id => document.getElementById(id).data", figure)


def named(page, figure, name):
    return next(trace for trace in traces(page, figure) if trace.get("name") == name)
