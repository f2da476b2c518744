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


def misfits(page):
    """What makes the page scroll sideways, is cut off, or covers a chart."""
    return page.evaluate(
        """() => {
            const found = document.documentElement.scrollWidth > innerWidth ? ["the page"] : [];
            for (const one of document.querySelectorAll(".tile > *")) if (one.scrollWidth > one.clientWidth) found.push(one.textContent);
            for (const legend of document.querySelectorAll(".js-plotly-plot g.legend")) {
                const figure = legend.closest(".js-plotly-plot"), a = legend.querySelector(".bg").getBoundingClientRect();
                for (const other of figure.querySelectorAll(".nsewdrag, .colorbar .cbbg")) {
                    const b = other.getBoundingClientRect();
                    const overlap = Math.min(Math.min(a.right, b.right) - Math.max(a.left, b.left), Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top));
                    if (overlap > 2) found.push(figure.id);
                }
            }
            return found;
        }"""  # noqa: E501
    )


NO_WEBGL = """if (location.search === "?no-webgl") {
    const real = HTMLCanvasElement.prototype.getContext;
    HTMLCanvasElement.prototype.getContext = function (kind) { return kind === "2d" ? real.call(this, kind) : null; };
}"""


@pytest.fixture(scope="module")
def offline(tab):
    tab.context.set_offline(True)
    tab.add_init_script(NO_WEBGL)
    return tab


@pytest.fixture
def visit(offline):
    """Opens a file, and afterwards checks that the page had no error and asked for nothing else."""

    @contextlib.contextmanager
    def visiting(path, webgl=True, width=1280):
        offline.set_viewport_size({"width": width, "height": 720})
        faults = []
        with listening(
            offline,
            pageerror=lambda error: faults.append(error.stack),
            console=lambda message: message.type == "error" and faults.append(message.text),
            request=lambda sent: sent.url.startswith(("data:", path.as_uri())) or faults.append(sent.url),
        ) as page:
            page.goto(path.as_uri() + "?no-webgl" * (not webgl))
            page.wait_for_selector("body[data-state=drawn]")
            assert page.locator(".figure:visible:not(.js-plotly-plot)").count() == 0
            yield page
        assert faults == []

    return visiting
