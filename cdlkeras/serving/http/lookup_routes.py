"""The routes that look into a user, an item or a score."""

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
Json = dict[str, Any]


def named(state: State, rows: np.ndarray) -> list[Json]:
    return [
        {"item_id": state.item_ids[r], "title": state.catalogue.titles[r]} for r in rows.tolist()
    ]


def _likes(state: State, user: str, limit: int) -> Json:
    pairs, times, _ = state.history_of(state.user_ids.rows([user]))
    order = np.argsort(-np.fmax(times, -np.inf), kind="stable")
    rows = pairs.indices[order[pairs.data[order] > 0]]
    return {"items": named(state, rows[:limit]), "count": len(rows)}


def add_to(app: FastAPI, service: Service, _: Metrics) -> None:
    tags: Any = ["look-ups"]

    @app.post("/scores", tags=tags)
    def scores(asked: schemas.Pairs) -> dict[str, list[float | None]]:
        """One score a pair; null for an ignored id."""
        found = service.answers.score(asked.user_ids, asked.item_ids, unknown=asked.unknown)
        return {"scores": [score if score == score else None for score in found.tolist()]}

    @app.get("/users/{id:path}/explanation", tags=tags, response_model=schemas.Explanation)
    def explain(id: PathId, item_id: schemas.Id) -> Json:
        """A score, split among the user's likes."""
        found = service.answers.explain(id, item_id)
        return found._asdict() | {"reasons": [reason._asdict() for reason in found.reasons]}

    @app.get("/users/{id:path}/topics", tags=tags)
    def topics(id: PathId) -> dict[str, list[list[str]]]:
        """A user's main interests, as lists of words."""
        return {"topics": service.answers.topics(id, words=5)}

    @app.get("/users/{id:path}/likes", tags=tags)
    def likes(id: PathId, limit: Limit = 100) -> Json:
        """What a user liked, the latest first."""
        with service.answers.reading() as state:
            return _likes(state, id, limit)

    @app.get("/users", tags=tags)
    def users(
        liked: schemas.Id | None = None,
        limit: Limit = 20,
        offset: Annotated[int, Query(ge=0, le=1 << 40)] = 0,
    ) -> Json:
        """All users, or those who `liked` an item, each with their latest likes."""
        with service.answers.reading() as state:
            ids = state.user_ids
            rows = None if liked is None else state.users.fans_of(state.item_ids.rows([liked])[0])
            page = (
                islice(ids, offset, offset + limit)
                if rows is None
                else ids.take(rows[offset:][:limit])
            )
            found = [{"user_id": user, **_likes(state, user, 3)} for user in page]
            return {"users": found, "count": ids.known() if rows is None else len(rows)}

    @app.get("/items/{id:path}", tags=tags, response_model=schemas.Item)
    def item(id: PathId) -> Json:
        """An item as the model has it, even if it was removed."""
        with service.answers.reading() as state:
            (row,), catalogue = (rows := state.item_ids.rows([id])), state.catalogue
            own = {"text": catalogue.texts[row], "tags": catalogue.labels[row]}
            return named(state, rows)[0] | own | {"listed": bool(state.listed.array[row])}
