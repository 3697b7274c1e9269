"""The routes. Each checks nothing itself: `schemas` and `Recommender` do."""

import asyncio
import time
from itertools import islice
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Query
from fastapi.responses import JSONResponse

from cdlkeras.recommending import explanation
from cdlkeras.recommending.lists import Recommendation
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.serving.http import schemas
from cdlkeras.serving.http.batching import Batcher
from cdlkeras.serving.http.schemas import MAX_K, PathId
from cdlkeras.serving.http.service import Service

_REASONS = 2
_DONE = {"status": "ok"}
Limit = Annotated[int, Query(ge=1, le=MAX_K)]
Json = dict[str, Any]


def _entries(found: list[Recommendation]) -> list[Json]:
    return [
        {"item_id": item, "score": score, "title": title} | ({} if std is None else {"std": std})
        for item, score, title, std in found
    ]


def _with_reasons(
    answers: Recommender, entries: list[Json], user: str | None, liked: Any = ()
) -> None:
    with answers.reading() as state:
        rows = state.item_ids.find(liked) if user is None else state.user_ids.find([user])
        items = state.item_ids.find(entry["item_id"] for entry in entries)
        if len(rows := rows[rows >= 0]) and (items >= 0).all():
            tastes = Tastes.from_likes(state, rows) if user is None else Tastes.known(state, rows)
            found = explanation.reasons(state, tastes, items, 3, most=_REASONS)
            for entry, own in zip(entries, found, strict=True):
                entry["reasons"] = [reason._asdict() for reason in own if reason.share > 0]


def questions(service: Service) -> APIRouter:
    router = APIRouter(tags=["questions"])
    batcher = Batcher(lambda controls, users: service.answers.recommend(users, **dict(controls)))

    @router.get("/users/{id:path}/recommendations", response_model=schemas.ItemList)
    async def recommendations(id: PathId, how: Annotated[schemas.UserControls, Query()]) -> Any:
        """A user's best unseen items."""
        question = (*how.keywords().items(), ("fallback", how.fallback), ("thompson", how.thompson))
        entries = _entries(await batcher.ask(question, id))
        if how.reasons:
            await asyncio.to_thread(_with_reasons, service.answers, entries, id)
        return JSONResponse({"items": entries})

    @router.post("/recommendations", response_model=schemas.ItemList | schemas.UserLists)
    def recommendations_for(asked: schemas.Question) -> Any:
        """For many users at once, for someone new who liked some items, or for a text."""
        answers, how = service.answers, asked.keywords()
        if asked.user_ids is not None:
            lists = answers.recommend(
                asked.user_ids, **how, fallback=asked.fallback, thompson=asked.thompson
            )
            return _user_lists(zip(asked.user_ids, lists, strict=True))
        if asked.liked is None:
            return JSONResponse(
                {"items": _entries(answers.recommend_from_text(asked.query or "", **how))}
            )
        entries = _entries(answers.recommend_from_likes(asked.liked, **how))
        if asked.reasons:
            _with_reasons(answers, entries, None, asked.liked)
        return JSONResponse({"items": entries})

    @router.post("/rerank", response_model=schemas.UserLists)
    def rerank(asked: schemas.Candidates) -> Any:
        """Order each user's own candidates."""
        return _user_lists(service.answers.rerank(asked.candidates, **asked.keywords()).items())

    @router.post("/scores")
    def scores(asked: schemas.Pairs) -> dict[str, list[float | None]]:
        """One score a pair; null for an ignored id."""
        found = service.answers.score(asked.user_ids, asked.item_ids, unknown=asked.unknown)
        return {"scores": [score if score == score else None for score in found.tolist()]}

    @router.get("/items/{id:path}/similar", response_model=schemas.ItemList)
    def similar(id: PathId, how: Annotated[schemas.Controls, Query()]) -> Any:
        """The nearest items. Scores are cosines."""
        return JSONResponse(
            {"items": _entries(service.answers.similar_items(id, **how.keywords()))}
        )

    @router.get("/users/{id:path}/explanation", response_model=schemas.Explanation)
    def explain(id: PathId, item_id: schemas.Id) -> Json:
        """A score, split among the user's likes."""
        found = service.answers.explain(id, item_id)
        return found._asdict() | {"reasons": [reason._asdict() for reason in found.reasons]}

    @router.get("/users/{id:path}/topics")
    def topics(id: PathId) -> dict[str, list[list[str]]]:
        """A user's main interests, as lists of words."""
        return {"topics": service.answers.topics(id, words=5)}

    @router.get("/users/{id:path}/likes")
    def likes(id: PathId, limit: Limit = 100) -> Json:
        """What a user liked, the latest first."""
        with service.answers.reading() as state:
            pairs, times, _ = state.history_of(state.user_ids.rows([id]))
            order = np.argsort(-np.nan_to_num(times, nan=-np.inf), kind="stable")
            rows = pairs.indices[order[pairs.data[order] > 0]]
            rows = rows[state.listed.array[rows]]
            items = [
                {"item_id": state.item_ids[r], "title": state.catalogue.titles[r]}
                for r in rows[:limit]
            ]
        return {"items": items, "count": len(rows)}

    @router.get("/model")
    def model() -> Json:
        """Its size, and some ids to start from."""
        with service.answers.reading() as state:
            return {
                "users": state.user_ids.known(),
                "items": state.item_ids.known(),
                "some_users": list(islice(state.user_ids, 50)),
                "takes_changes": service.writable,
                "refused_file": service.refusal,
            }

    return router


def _user_lists(lists: Any) -> JSONResponse:
    return JSONResponse(
        {"lists": [{"user_id": user, "items": _entries(own)} for user, own in lists]}
    )


def changes(service: Service) -> APIRouter:
    router = APIRouter(tags=["changes"])

    def update_user(id: str, given: schemas.Likes, liked: bool) -> Json:
        items = {"liked": given.item_ids * liked, "disliked": given.item_ids * (not liked)}
        service.change("user", id, **items, time=time.time() if given.time is None else given.time)
        return _DONE

    @router.post("/users/{id:path}/likes")
    def like(id: PathId, given: schemas.Likes) -> Json:
        """Add likes to a known or new user."""
        return update_user(id, given, liked=True)

    @router.post("/users/{id:path}/dislikes")
    def dislike(id: PathId, given: schemas.Likes) -> Json:
        """Never list these items for this user again."""
        return update_user(id, given, liked=False)

    @router.put("/items/{id:path}")
    def put_item(id: PathId, given: schemas.ItemContent) -> Json:
        """Add an item, or give it new content. `placed` is false if no word of it is known."""
        service.change("item", id, texts=given.text, tags=given.tags, vectors=given.vector)
        with service.answers.reading() as state:
            return _DONE | {"placed": bool(state.codes.array[state.item_rows([id])].any())}

    @router.delete("/items/{id:path}")
    def remove_item(id: PathId) -> Json:
        """Never list an item again."""
        service.change("removed item", id)
        return _DONE

    @router.delete("/users/{id:path}")
    def remove_user(id: PathId) -> Json:
        """Erase a user's likes and vector."""
        service.change("removed user", id)
        return _DONE

    @router.post("/reload")
    def reload() -> Json:
        """Swap in the model's file now, and not at the next look."""
        service.reload()
        return _DONE

    return router
