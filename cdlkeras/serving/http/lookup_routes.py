"""The routes that look into a user, an item or a score."""

import math
from itertools import islice
from typing import Annotated, Any

import numpy as np
from fastapi import FastAPI, Query

from cdlkeras.recommending.state import State
from cdlkeras.serving.http import schemas
from cdlkeras.serving.http.metrics import Metrics
from cdlkeras.serving.http.schemas import MAX_K, PathId
from cdlkeras.serving.http.service import Service

Limit = Annotated[int, Query(ge=1, le=MAX_K)]
Offset = Annotated[int, Query(ge=0, le=1 << 40)]
Json = dict[str, Any]


def named(state: State, rows: np.ndarray) -> list[Json]:
    """Give item rows their ids and titles."""
    titles = state.catalogue.titles
    return [{"item_id": state.item_ids[row], "title": titles[row]} for row in rows.tolist()]


def _likes(state: State, user: str, limit: int, offset: int = 0) -> Json:
    """List a user's latest likes, and count all of them."""
    pairs, times, _ = state.history_of(state.user_ids.rows([user]))
    latest_first = np.argsort(-np.fmax(times, -np.inf), kind="stable")
    is_like = pairs.data[latest_first] > 0
    rows = pairs.indices[latest_first[is_like]]
    return {"items": named(state, rows[offset:][:limit]), "count": len(rows)}


def add_to(app: FastAPI, service: Service, _: Metrics) -> None:
    """Add these routes to the application."""
    tags: Any = ["look-ups"]

    @app.post("/scores", tags=tags)
    def scores(asked: schemas.Pairs) -> dict[str, list[float | None]]:
        """One score a pair; null for an ignored id."""
        values = service.answers.score(asked.user_ids, asked.item_ids, unknown=asked.unknown)
        return {"scores": [None if math.isnan(score) else score for score in values.tolist()]}

    @app.get("/users/{id:path}/explanation", tags=tags, response_model=schemas.Explanation)
    def explain(id: PathId, item_id: schemas.Id) -> Json:
        """A score, split among the user's likes."""
        why = service.answers.explain(id, item_id)
        return why._asdict() | {"reasons": [reason._asdict() for reason in why.reasons]}

    @app.get("/users/{id:path}/topics", tags=tags)
    def topics(id: PathId) -> dict[str, list[list[str]]]:
        """A user's main interests, as lists of words."""
        return {"topics": service.answers.topics(id, words=5)}

    @app.get("/users/{id:path}/likes", tags=tags)
    def likes(id: PathId, limit: Limit = 100, offset: Offset = 0) -> Json:
        """What a user liked, the latest first."""
        with service.answers.reading() as state:
            return _likes(state, id, limit, offset)

    @app.get("/users/{id:path}/similar", tags=tags)
    def similar_users(id: PathId, k: Limit = 10) -> Json:
        """The users whose taste is nearest. Scores are cosines."""
        return {"users": [user._asdict() for user in service.answers.similar_users(id, k)]}

    @app.get("/users", tags=tags)
    def users(
        liked: schemas.Id | None = None,
        limit: Limit = 20,
        offset: Offset = 0,
    ) -> Json:
        """All users, or those who `liked` an item, each with their latest likes."""
        with service.answers.reading() as state:
            if liked is None:
                page = list(islice(state.user_ids, offset, offset + limit))
                count = state.user_ids.known()
            else:
                fans = state.users.fans_of(state.item_ids.rows([liked])[0])
                page = state.user_ids.take(fans[offset:][:limit])
                count = len(fans)
            described = [{"user_id": user, **_likes(state, user, 3)} for user in page]
        return {"users": described, "count": count}

    @app.get("/items/{id:path}", tags=tags, response_model=schemas.Item)
    def item(id: PathId) -> Json:
        """An item as the model has it, even if it was removed."""
        with service.answers.reading() as state:
            row = state.item_ids.rows([id])[0]
            return {
                "item_id": state.item_ids[row],
                "title": state.catalogue.titles[row],
                "text": state.catalogue.texts[row],
                "tags": state.catalogue.labels[row],
                "columns": state.catalogue.cells_to_show(row),
                "categories": {
                    name: list(column.values(state.catalogue.cells[name][row]).values())
                    for name, column in state.catalogue.form.attributes.columns.items()
                    if column.kind == "category"
                },
                "listed": bool(state.listed.array[row]),
            }
