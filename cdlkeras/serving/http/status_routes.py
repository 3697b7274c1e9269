"""The routes that say whether it is working."""

from itertools import islice
from typing import Any

import numpy as np
from fastapi import FastAPI, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST

from cdlkeras.evaluation.lift import Lift
from cdlkeras.evaluation.top_k import NOTHING, best
from cdlkeras.features.activity import RECENT, Activity
from cdlkeras.features.counted_trend import CountedTrend
from cdlkeras.ranking.item_scores import items_now
from cdlkeras.recommending.state import State
from cdlkeras.serving.http.lookup_routes import named
from cdlkeras.serving.http.metrics import Metrics
from cdlkeras.serving.http.service import Service


def _trending(state: State) -> np.ndarray:
    """Find the ten listed items that were liked most in the last days, or else of all."""
    items = items_now(state.store, np.arange(len(state.item_ids)))
    trend = state.popularity.array
    if state.store.has(Activity):
        lately = items.activity.likes(RECENT)
    elif state.store.has(CountedTrend):
        lately = state.item_scores.table().sum(axis=0)
    else:
        lately = trend
    trend = lately if lately.any() else trend
    scores = np.where(state.listed.array & (trend > 0), trend, -np.inf).astype(np.float32)
    rows = best(scores[None], 10)[0][0]
    return rows[rows != NOTHING]


def add_to(app: FastAPI, service: Service, metrics: Metrics) -> None:
    """Add these routes to the application."""
    tags: Any = ["status"]

    @app.get("/healthz", tags=tags)
    async def health() -> dict[str, str]:
        """The process answers."""
        return {"status": "ok"}

    @app.get("/readyz", tags=tags)
    async def ready() -> Any:
        """503 while the journal or the watcher of the model's file is failing."""
        failing = " and the ".join(list(service.problems))
        if failing:
            detail = f"The {failing} failed. The log and /model have the cause."
            return JSONResponse({"status": "failing", "detail": detail}, 503)
        return {"status": "ok"}

    @app.get("/metrics", tags=tags)
    def prometheus() -> Response:
        """Counters and gauges, in Prometheus's format."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/model", tags=tags)
    def model() -> dict[str, Any]:
        """Its size and version, its validation results, what is trending, and the traffic."""
        answers = service.answers
        with answers.reading() as state:
            about_model = {
                "version": answers.version,
                "users": state.user_ids.known(),
                "items": len(state.item_ids) - state.unlisted,
                "some_users": list(islice(state.user_ids, 50)),
                "validation": state.origin.results,
                "columns": state.origin.encoder.get("by_block", {}),
                "columns_at_random": state.origin.encoder.get("at_random"),
                "has_orders": state.has_orders,
                "trending": named(state, _trending(state)),
            }
        return about_model | {
            "takes_changes": service.writable,
            "refused_file": service.refusal,
            "retraining_failure": service.retraining.failure(),
            "problems": dict(service.problems),
            "changes_left_out": len(answers.intake.left_out),
            "traffic": metrics.totals(),
            "seconds_since": service.board.seconds_since_troubles(),
            "holdout": service.holdout and service.holdout.share,
        }

    @app.get("/lift", tags=tags)
    def lift() -> Any:
        """What the model's lists earn beside the holdout's, as `cdlkeras lift --json` gives it."""
        service.catch_up()
        outcomes = service.journal.outcomes() if service.journal else []
        if not outcomes:
            advice = "Start the server with --holdout 0.1, and with CDLKERAS_TOKEN set."
            if service.holdout and service.writable:
                advice = "The page's own requests are not."
            return JSONResponse({"detail": f"No list has been recorded. {advice}"}, 404)
        return Lift.of(outcomes).as_json()
