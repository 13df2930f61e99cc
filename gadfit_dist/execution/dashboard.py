"""Our page on Dask's dashboard, at /gadfit. It shows the events that fits and their workers log with the scheduler."""

from __future__ import annotations

import concurrent.futures
import contextlib
import json
import math
import time
from collections.abc import Callable, Collection, Coroutine, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from .job_log import logger

if TYPE_CHECKING:
    from distributed import Client, Scheduler

TOPIC = "gadfit-dist"  # iterations
STATUS_TOPIC = "gadfit-dist-status"
PROGRESS_TOPIC = "gadfit-dist-progress"  # from workers, within a long pass
ROUTE = "gadfit"
REFRESH_SECONDS = 0.5

Start = Callable[[Coroutine[object, object, None]], concurrent.futures.Future[None]]


def _finite(value: object) -> object:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _iterations(scheduler: Scheduler) -> list[object]:
    return [_finite(event) for _, event in scheduler.get_events(TOPIC)]


def _statuses(scheduler: Scheduler) -> list[object]:
    """Each fit's last status, brought up to date with the clock and with what its busy workers have reported."""
    latest = {event["fit"]: (logged, dict(event)) for logged, event in scheduler.get_events(STATUS_TOPIC)}
    progress = {(e["fit"], e["pass"], e["name"]): e["done"] for _, e in scheduler.get_events(PROGRESS_TOPIC)}
    for fit, (logged, status) in latest.items():
        busy = status.pop("busy")
        if status["has_ended"]:
            continue
        if status["client"] not in scheduler.clients:
            status["state"] = "its driver has gone"
            continue
        status["seconds"] += time.time() - logged
        under_way = sum(progress.get((fit, status["pass"], name), 0) for name in busy)
        status["done"] = min(status["done"] + under_way, status["chunks"])  # a copied chunk may count twice
    return [status for _, status in latest.values()]


def _add_routes(dask_scheduler: Scheduler) -> None:
    from tornado.web import RequestHandler

    if getattr(dask_scheduler, "has_gadfit_page", False):
        return
    dask_scheduler.has_gadfit_page = True

    class Html(RequestHandler):
        def get(self) -> None:
            self.write(Path(__file__).with_name("dashboard.html").read_text(encoding="utf-8"))

    class Json(RequestHandler):
        def get(self, is_status: str | None) -> None:
            self.set_header("Content-Type", "application/json")
            self.write(json.dumps(_statuses(dask_scheduler) if is_status else _iterations(dask_scheduler)))

    dask_scheduler.http_application.add_handlers(r".*", [(rf"/{ROUTE}", Html), (rf"/{ROUTE}(-status)?\.json", Json)])
    with contextlib.suppress(ImportError, TypeError, KeyError):  # a link in Dask's own menu, if it has Bokeh for one
        from distributed.dashboard.scheduler import template_variables

        template_variables(dask_scheduler)["pages"].append(ROUTE)


def install(client: Client) -> bool:
    """Add the page. A fit does not depend on it, so a scheduler that refuses is only logged."""
    try:
        client.run_on_scheduler(_add_routes)
    except Exception as error:
        logger.info("The dashboard has no page for this fit: %r", error)
        return False
    return True


def address(client: Client) -> str:
    return f"{client.dashboard_link.removesuffix('status')}{ROUTE}"


class Page:
    """The driver's side: it logs one fit's events, and never waits for the scheduler to take them."""

    def __init__(self, client: Client, start: Start, fit: str, title: str) -> None:
        self._client = client
        self._start = start
        self._names = {"fit": fit, "title": title}
        self._is_shown = install(client)
        self._started = time.monotonic()
        self._next_refresh = 0.0
        self._pass: dict[str, object] = {"pass": 0, "chunks": 0, "done": 0, "busy": []}

    async def _log(self, topic: str, event: Mapping[str, object]) -> None:
        try:
            await self._client.log_event(topic, json.loads(json.dumps({**event, **self._names}, default=float)))
        except Exception as error:
            logger.info("The dashboard missed an event: %r", error)

    def _publish(self, topic: str, event: Mapping[str, object]) -> None:
        if self._is_shown and self._client.status == "running":
            self._start(self._log(topic, event))

    def show_iteration(self, iteration: Mapping[str, object]) -> None:
        self._publish(TOPIC, iteration)
        self._pass.update(done=self._pass["chunks"], busy=[])  # its passes are over
        self.show_state("running")

    def show_state(self, state: str, has_ended: bool = False) -> None:
        status = {"state": state, "has_ended": has_ended, "seconds": time.monotonic() - self._started}
        self._publish(STATUS_TOPIC, {**status, **self._pass, "client": self._client.id})
        self._next_refresh = 0.0

    def show_pass(self, number: int, chunks: int, done: int, busy: Collection[str]) -> None:
        """`done` counts the chunks whose answers have arrived. The `busy` workers report theirs themselves."""
        self._pass = {"pass": number, "chunks": chunks, "done": done, "busy": list(busy)}
        if time.monotonic() >= self._next_refresh:
            self.show_state("running")
            self._next_refresh = time.monotonic() + REFRESH_SECONDS

    def show_end(self, outcome: str) -> None:
        self.show_state(f"ended: {outcome}", has_ended=True)
        self._is_shown = False
