"""Our page on Dask's dashboard, at /gadfit. It shows the events that fits log with the scheduler."""

from __future__ import annotations

import contextlib
import json
import logging
import math
from pathlib import Path
from typing import Any

TOPIC = "gadfit-dist"
ROUTE = "gadfit"

logger = logging.getLogger("gadfit_dist")


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _add_routes(dask_scheduler: Any) -> None:
    from tornado.web import RequestHandler

    if getattr(dask_scheduler, "has_gadfit_page", False):
        return
    dask_scheduler.has_gadfit_page = True

    class Page(RequestHandler):
        def get(self) -> None:
            self.write(Path(__file__).with_name("dashboard.html").read_text(encoding="utf-8"))

    class Events(RequestHandler):
        def get(self) -> None:
            self.set_header("Content-Type", "application/json")
            self.write(json.dumps([_finite(event) for _, event in dask_scheduler.get_events(TOPIC)]))

    dask_scheduler.http_application.add_handlers(r".*", [(rf"/{ROUTE}", Page), (rf"/{ROUTE}\.json", Events)])
    with contextlib.suppress(ImportError, TypeError, KeyError):  # a link in Dask's own menu, if it has Bokeh for one
        from distributed.dashboard.scheduler import template_variables

        template_variables(dask_scheduler)["pages"].append(ROUTE)


def install(client: Any) -> bool:
    """Add the page. A fit does not depend on it, so a scheduler that refuses is only logged."""
    try:
        client.run_on_scheduler(_add_routes)
    except Exception as error:
        logger.info("The dashboard has no page for this fit: %r", error)
        return False
    return True


def publish(executor: Any, event: dict[str, Any]) -> None:
    async def send() -> None:
        try:
            await executor.client.log_event(TOPIC, json.loads(json.dumps(event, default=float)))
        except Exception as error:
            logger.info("The dashboard missed an iteration: %r", error)

    executor.start(send())


def address(client: Any) -> str:
    return f"{client.dashboard_link.removesuffix('status')}{ROUTE}"
