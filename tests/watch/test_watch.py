"""The live page. Its runs follow a clock that the tests move, so nothing depends on the machine's speed."""

import asyncio
import contextlib
import http.client
import json
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from urllib.parse import urlsplit

import pandas as pd
import pytest

import flexloop
from flexloop.results.export import whole_grid
from flexloop.scenarios import runner
from flexloop.simulators import pacer
from flexloop.watch import feed, server
from flexloop.watch.live_page import LivePage
from tests.support import chromium
from tests.support.bridged import bridged
from tests.support.chromium import named
from tests.support.grids import joint_grid, solve, write_scenario
from tests.support.run_folders import FORMULA, MARKUP, event

pytestmark = pytest.mark.slow

tab = chromium.tab
PATIENCE_S = 120


@pytest.fixture
def clock(monkeypatch):
    """The wall clock, in seconds from the run's start. It stands still until it is set."""
    now = SimpleNamespace(s=0.0)
    for module in (pacer, feed):
        monkeypatch.setattr(module, "wall", SimpleNamespace(perf_counter=lambda: now.s))
    monkeypatch.setattr(pacer, "asyncio", SimpleNamespace(sleep=lambda _: asyncio.sleep(0.02)))
    return now


@pytest.fixture
def start(clock, monkeypatch, tmp_path):
    """Starts a watched run on a thread, and gives the page's address and the run's future."""
    pages, bound = [], threading.Semaphore(0)

    def bind(port):
        pages.append(LivePage(port))
        bound.release()
        return pages[-1]

    def starting(scenario, overrides=(), watch=0, **options):
        overrides = {"realtime.speed": 1, "record.report": False} | dict(overrides)
        future = pool.submit(flexloop.run, scenario, tmp_path / "run", overrides=overrides, watch=watch, **options)
        assert bound.acquire(timeout=PATIENCE_S)
        return pages[-1].url, future

    monkeypatch.setattr(runner, "LivePage", bind)
    with ThreadPoolExecutor(1) as pool:
        yield starting
        clock.s = 1e9


@pytest.fixture
def page(tab):
    """Afterwards checks that the page had no error, and asked for nothing but itself and its stream."""
    faults, asked = [], set()
    with chromium.listening(
        tab,
        pageerror=lambda error: faults.append(error.stack),
        request=lambda sent: asked.add((sent.method, urlsplit(sent.url).hostname, urlsplit(sent.url).path)),
    ):
        yield tab
    assert (faults, asked) == ([], {("GET", "127.0.0.1", "/"), ("GET", "127.0.0.1", "/events")})


def wait_for(page, selector, text):
    page.wait_for_function(
        "([selector, text]) => document.querySelector(selector)?.textContent.includes(text)", arg=[selector, text]
    )


def ask(url, path="/", method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)
    connection.request(method, path, headers=headers)
    return connection.getresponse()


def states(url):
    """The whole state after each event of the stream."""
    state = {}
    with ask(url, "/events") as stream:
        for line in filter(bytes.strip, stream):
            state |= json.loads(line.removeprefix(b"data: "))
            yield state


def is_served(url):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", urlsplit(url).port)) == 0


def test_the_page_follows_the_run_within_an_interval(page, start, clock, tmp_path):
    """Each way takes 10 s. At 450 s a line trips, while one DSO's links are down."""
    net = joint_grid()
    net.trafo["subnet"], net.line["name"] = [MARKUP, FORMULA], MARKUP
    toml = f"[time]\nstart = 2026-03-01T00:00:00\nsteps = 2\n[links]\ndelay_s = 10\n[links.dso.{json.dumps(MARKUP)}]\n"
    toml += "outages = [[400, 1000]]\n" + event(450, "line.3", in_service="false")
    url, future = start(write_scenario(tmp_path, net, toml))
    page.goto(url)

    def move_to(seconds, stamp):
        clock.s = seconds
        wait_for(page, "#clock", f"2026-03-01 {stamp}")

    def card(name):
        return page.locator(".card", has_text=name)

    move_to(15, "00:00:15")
    wait_for(page, "h1", "HV limits are violated")
    wait_for(page, "#plant-order", "on its way")
    assert page.inner_text("#state") == "Live"
    loading = float(page.inner_text("#loaded b").removesuffix(" %"))
    assert loading == pytest.approx(solve(net).res_line.loading_percent.max(), abs=0.3)  # but for the DSOs' taps
    assert set(page.locator(".card b").all_text_contents()) == {MARKUP, FORMULA}
    assert "as measured" in page.inner_text("header")

    move_to(399, "00:06:39")
    wait_for(page, "h1", "The HV grid is within its limits")
    assert card(MARKUP).locator(".badge").inner_text() == "in force"
    dots = [card(MARKUP).locator(f"svg .{kind}").bounding_box() for kind in ("setpoint", "measured", "baseline")]
    setpoint, measured, baseline = ([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2] for box in dots)
    assert setpoint == pytest.approx(measured, abs=1)
    assert setpoint != pytest.approx(baseline, abs=5)
    assert card(MARKUP).locator("polygon.nearest").count() == 1
    assert "line.3" not in page.inner_text("#notes")  # the loop is past it already
    assert page.inner_text("#lost b") == "0"

    move_to(470, "00:07:50")
    wait_for(page, "#notes", "00:07:30.000Switched off: line.3")
    wait_for(page, "#links", f"Last one lost: {MARKUP}")
    assert card(MARKUP).locator(".badge").inner_text() == "setpoint lost"
    assert (page.inner_text("#missed b"), is_served(url)) == ("0", True)

    clock.s = 5000
    run = future.result(PATIENCE_S)
    wait_for(page, "#notice", "The run has ended")
    assert not is_served(url)
    messages, final = run.table("messages"), solve(whole_grid(run, 1))
    assert page.inner_text("#missed b") == "1"
    assert page.inner_text("#lost").split()[2:] == [str(messages.lost.sum()), "of", str(len(messages)), "sent"]
    assert page.inner_text("#curtailed b") == f"{run.summary['curtailed_mwh']:.2f}\N{NO-BREAK SPACE}MWh"
    assert named(page, "loading", "Highest")["y"][-1] == pytest.approx(final.res_line.loading_percent.max(), abs=0.05)
    assert named(page, "voltage", "Lowest")["y"][-1] == pytest.approx(final.res_bus.vm_pu[1:4].min(), abs=1e-4)
    assert MARKUP in page.inner_text("#branches")
    assert (page.locator("main img, main a").count(), page.evaluate("window.broken")) == (0, None)
    assert f"flexloop report {run.path}" in page.inner_text("#notice")


def test_the_ended_page_opens_the_report_and_fits_a_narrow_window(tab, start, clock, windy_scenario):
    url, future = start(windy_scenario, {"record.report": True})
    with tab.context.browser.new_context(viewport={"width": 375, "height": 700}) as context:
        (page := context.new_page()).goto(url)
        wait_for(page, "h1", "within its limits")
        clock.s = 1e6
        future.result(PATIENCE_S)
        wait_for(page, "#notice", "Open the report")
        assert chromium.misfits(page) == []
        with context.expect_page() as opened:
            page.click("#report")
        opened.value.wait_for_selector("body[data-state=drawn]")
        assert "The main bottleneck" in opened.value.inner_text("header")


def test_the_page_tells_a_lost_run_from_a_broken_one(page, start, clock, windy_scenario, windy_run):
    with LivePage(0) as first:
        first.start(windy_run, pd.Timestamp("2026-03-01"), range(6, 6), lambda _: 0.0)
        page.goto(first.url)
        wait_for(page, "#state", "Live")
        first._server.close()  # as if it had been killed: without a last word
        wait_for(page, "#notice", "does not answer")
    _, future = start(windy_scenario, {"realtime.on_miss": "stop", "errors.power": 0.01}, urlsplit(first.url).port)
    wait_for(page, "h1", "within its limits, as measured")  # the page has found the next run on its port
    clock.s = 5000
    wait_for(page, "#notice", "The run broke off")
    assert "noisy: the true grid was then" in page.inner_text("#answer")
    assert (page.inner_text("h1"), page.get_attribute("h1", "class")) == ("The run was broken off", "bad")
    assert "Step 1 ended" in page.inner_text("#notice")
    assert (page.inner_text("#state"), page.inner_text("#missed b")) == ("Broke off", "1")
    assert isinstance(future.exception(PATIENCE_S), flexloop.RunError)
    assert not is_served(first.url)


def test_a_deadline_shows_while_it_is_being_missed_and_totals_go_on_after_a_resume(start, clock, windy_scenario):
    class Slow:
        def decide(self, measurement, offers):
            asked.set()
            assert go_on.wait(PATIENCE_S)
            return []

    asked, go_on = threading.Event(), threading.Event()
    url, future = start(windy_scenario, {"realtime.on_miss": "stop"}, controller=Slow())
    assert asked.wait(PATIENCE_S)
    clock.s, stream = 1000, states(url)
    overdue = next(state["run"] for state in stream if state["run"]["overdue_s"])
    assert (overdue["now_ms"], overdue["overdue_s"]) == (900_000, 100)
    go_on.set()
    assert [*stream][-1]["run"]["state"] == "broken"

    url, future = start(windy_scenario, controller=Slow(), resume=True)
    stream = states(url)
    assert next(state for state in stream if state["grid"])["run"]["now_ms"] == 900_000
    clock.s = 1e6
    totals, summary = [*stream][-1]["intervals"]["totals"], future.result(PATIENCE_S).summary
    assert totals == pytest.approx({key: summary[key] for key in totals})
    assert (totals["steps"], totals["deadline_misses"]) == (6, 5)


def test_stuck_and_vanished_browsers_change_nothing(start, clock, windy_scenario, windy_run, monkeypatch, capsys):
    monkeypatch.setattr(server._Handler, "timeout", None)  # so that the run cannot just wait them out
    url, future = start(windy_scenario)
    with contextlib.ExitStack() as stack:
        clients = []
        for request in (
            b"",
            b"GET /ev",
            *(b"GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n" % p for p in 2 * (b"/", b"/events")),
        ):
            clients.append(client := stack.enter_context(socket.socket()))
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            client.connect(("127.0.0.1", urlsplit(url).port))
            client.sendall(request)
        stream = states(url)
        next(state for state in stream if state["grid"])
        for client in clients[-2:]:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.close()
        clock.s = 1e6
        assert [*stream][-1]["run"]["state"] == "ended"
        run = future.result(PATIENCE_S)
        assert clients[0].recv(1) == b""
    for table in ("grid", "dsos", "setpoints"):
        pd.testing.assert_frame_equal(run.table(table), windy_run.table(table))
    assert capsys.readouterr().err == f"Live page: {url}\n"


def test_a_browser_that_reads_nothing_misses_states_and_holds_up_no_other(monkeypatch):
    monkeypatch.setattr(server._Handler, "timeout", None)
    monkeypatch.setattr(server, "_PARTING_S", 0.1)
    with contextlib.closing(server.Server(0)) as served:
        served.start(b"")
        url = "http://{}:{}/".format(*served.server_address)
        with ask(url, "/events") as stuck, ask(url, "/events") as reading:
            while served._streams < 2:
                time.sleep(0.01)
            for k in range(40):  # far more than the sockets' buffers hold
                served.publish({"k": f'"k":{k}', "ballast": f'"ballast":"{k}{"x" * 2**20}"'})
                assert json.loads(next(filter(bytes.strip, reading))[6:])["k"] == k
            heard = []
            while 39 not in heard:
                heard.append(json.loads(next(filter(bytes.strip, stuck))[6:])["k"])
            assert len(heard) < 30
            served.publish({"ballast": "x" * 2**25})
            served.close()
            assert len(stuck.read()) < 2**25


def test_only_the_page_is_served_and_only_under_its_own_name(windy_run):
    with LivePage(0) as page:
        page.start(windy_run, pd.Timestamp("2026-03-01"), range(6, 6), lambda _: 0.0)

        def status(*request, **headers):
            with ask(page.url, *request, **headers) as response:
                return response.status

        assert page._server.socket.getsockname()[0] == "127.0.0.1"
        assert [status(Host=host) for host in ("127.0.0.1", "localhost:9000", "LOCALHOST")] == [200] * 3
        for path in ("/", "/events"):
            assert {status(path, Host=host) for host in ("example.org", "localhost.example.org:80", "")} == {403}
            assert {status(path, method) for method in ("POST", "PUT", "DELETE", "OPTIONS")} == {501}
        assert {status(path) for path in ("/run.json", "/live.js", "/../run.json", "/events/1")} == {404}


def test_without_a_pace_only_finished_intervals_show():
    waiting = feed.Feed(range(3), 1000, None, lambda _: 0.0)
    sent = [{"sent_s": time_s, "arrived_s": time_s + 0.6, "lost": False} for time_s in (0.0, 0.5, 1.0)]
    waiting.on_traffic([], sent[:2])
    assert list(waiting.due()) == []
    waiting.on_interval({"step": 0})
    waiting.on_traffic([], sent[2:])
    found = [(time_ms, type(one)) for time_ms, one in waiting.due()]
    assert found == [(0, feed.Sent), (500, feed.Sent), (600, feed.Arrived), (1000, feed.Closed)]


def test_the_command_takes_a_port_or_none_and_needs_no_pace(cli, windy_scenario, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(runner, "DEFAULT_PORT", port)
        for arguments, message in [
            ((windy_scenario, "--watch", port), f"port {port}: it is in use"),
            (("--watch", port, windy_scenario), f"port {port}: it is in use"),
            (("--watch", windy_scenario), f"port {port}: it is in use"),
            (("--watch", 70000), "70000 is no port"),
            ((windy_scenario, "--watch", "http"), "no port for --watch"),
            ((windy_scenario, port), "one argument too many"),
        ]:
            status, _, error = cli("run", "--out", tmp_path / "run", *arguments)
            assert (status, message in error, (tmp_path / "run").exists()) == (2, True, False), error
    status, _, error = cli("run", windy_scenario, "--out", tmp_path / "run", "--watch", "--set", "time.steps=2")
    assert (status, error.splitlines()[0]) == (0, f"Live page: http://127.0.0.1:{port}/")
    assert flexloop.Run(tmp_path / "run").summary["complete"]
    assert not is_served(f"http://127.0.0.1:{port}/")


def test_a_dso_with_several_infeeds_has_a_card(page, start, clock, tmp_path):
    scenario = write_scenario(tmp_path, bridged(), "[time]\nstart = 2026-03-01T00:00:00\nsteps = 1")
    scenario.write_text(scenario.read_text().replace("[grid]", '[grid]\nseveral_infeeds = "flexible"'))
    url, future = start(scenario)
    page.goto(url)
    clock.s = 15
    wait_for(page, ".card .badge", "in force")
    assert (page.locator(".card polygon").count(), page.inner_text(".card .fault")) == (1, "")
    text, clock.s = page.inner_text(".card"), 1000
    assert f"Set: {future.result(60).table('dsos').clusters_mw[0]:.2f} MW" in " ".join(text.split())
