"""The routes that give lists. Each checks nothing itself: `schemas` and `Recommender` do."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastapi import FastAPI, Request, Response
from pydantic_core import to_json

from cdlkeras.recommending import controls, explanation, lists
from cdlkeras.recommending.lists import Recommendation
from cdlkeras.recommending.questions import FOR_NEW_USERS
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.serving.http import queries, schemas
from cdlkeras.serving.http.batching import Batcher
from cdlkeras.serving.http.metrics import Metrics
from cdlkeras.serving.http.service import Service

_REASONS, _WORDS = 2, 3

Json = dict[str, Any]


def _entries(found: list[Recommendation]) -> list[Json]:
    return [
        {"item_id": item, "score": score, "title": title} | ({} if std is None else {"std": std})
        for item, score, title, std in found
    ]


def _add_reasons(state: State, tastes: Tastes, entries: list[list[Json]]) -> None:
    items = [state.item_ids.find([entry["item_id"] for entry in own]) for own in entries]
    found = explanation.reasons(state, tastes, items, _WORDS, most=_REASONS)
    for own, reasons in zip(entries, found, strict=True):
        for entry, best in zip(own, reasons, strict=True):
            entry["reasons"] = [reason._asdict() for reason in best if reason.share > 0]


def _for_users(
    answers: Recommender, how: schemas.UserControls, askers: Sequence[tuple[str, Sequence[str]]]
) -> list[tuple[list[Json], bool]]:
    """For users, each with items to exclude: their entries, and whether those are the fallback."""
    request = controls.Request(**how.keywords())
    request.exclude = None
    with answers.reading() as state:
        unknown = "ignore" if how.fallback else how.unknown
        rows = controls.rows_of(
            state.user_ids, [user for user, _ in askers], unknown, FOR_NEW_USERS
        )
        denied = None
        if excluded := [item for _, own in askers for item in own]:
            items = controls.rows_of(state.item_ids, excluded, how.unknown)
            owners = np.repeat(np.arange(len(rows)), [len(own) for _, own in askers])[items >= 0]
            places = owners, items[items >= 0]
            denied = sp.csr_array((np.ones(len(owners)), places), (len(rows), len(state.item_ids)))
        draws = controls.thompson_draws(state, how.thompson, None)
        found = lists.for_users(
            state, rows, request, bool(how.fallback), answers.search, draws, denied
        )
        entries, blank = list(map(_entries, found.named(state))), state.users.without_likes(rows)
        if how.reasons and len(who := np.flatnonzero(rows >= 0)):
            _add_reasons(state, Tastes.known(state, rows[who]), [entries[n] for n in who])
    return list(zip(entries, (blank & bool(how.fallback)).tolist(), strict=True))


def add_to(app: FastAPI, service: Service, metrics: Metrics) -> None:
    def listed(entries: list[Json], fallback: bool = False) -> Json:
        return {"items": entries, "list_id": metrics.new_list(fallback)}

    def reply(answers: Recommender, body: Json) -> Response:
        return Response(
            to_json(body | {"model_version": answers.version}), media_type="application/json"
        )

    def user_lists(answers: Recommender, users: Iterable[str], found: Iterable[Any]) -> Response:
        both = zip(users, found, strict=True)
        return reply(answers, {"lists": [{"user_id": user, **listed(*own)} for user, own in both]})

    def for_batch(_: Any, askers: list[tuple[str, schemas.UserControls]]) -> list[Response]:
        answers, own = service.answers, [(user, how.exclude or ()) for user, how in askers]
        return [reply(answers, listed(*found)) for found in _for_users(answers, askers[0][1], own)]

    batcher = Batcher(for_batch)
    kind = dict[str, Any](tags=["lists"], response_model=schemas.ItemList)

    @app.get(
        "/users/{id:path}/recommendations",
        openapi_extra=queries.described(schemas.UserControls),
        **kind,
    )
    async def recommendations(request: Request) -> Any:
        """A user's best unseen items."""
        id, how = queries.parsed(request, schemas.UserControls)
        # Requests that differ only in what they exclude share a batch.
        question = repr([own for name, own in vars(how).items() if name != "exclude"])
        return await batcher.ask(question, (id, how))

    @app.post(
        "/recommendations", tags=["lists"], response_model=schemas.ItemList | schemas.UserLists
    )
    def recommendations_for(asked: schemas.Question) -> Any:
        """For many users at once, for someone new who liked some items, or as a search."""
        answers, how = service.answers, asked.keywords()
        if asked.user_ids is not None:
            askers = [(user, asked.exclude or ()) for user in asked.user_ids]
            parts = (askers[start : start + 100] for start in range(0, len(askers), 100))
            found = (own for part in parts for own in _for_users(answers, asked, part))
            return user_lists(answers, asked.user_ids, found)
        if asked.liked is None:
            matches = answers.recommend_from_text(asked.query or "", user=asked.user_id, **how)
            return reply(answers, listed(_entries(matches)))
        entries = _entries(
            answers.recommend_from_likes(asked.liked, fallback=asked.fallback, **how)
        )
        with answers.reading() as state:
            rows = state.item_ids.find(asked.liked)
            if len(rows := rows[rows >= 0]) and asked.reasons:
                _add_reasons(state, Tastes.from_likes(state, rows), [entries])
        return reply(answers, listed(entries, bool(asked.fallback) and not len(rows)))

    @app.get("/items/{id:path}/similar", openapi_extra=queries.described(schemas.Controls), **kind)
    def similar(request: Request) -> Any:
        """The nearest items. Scores are cosines."""
        answers, (id, how) = service.answers, queries.parsed(request, schemas.Controls)
        return reply(answers, listed(_entries(answers.similar_items(id, **how.keywords()))))

    @app.post("/rerank", tags=["lists"], response_model=schemas.UserLists)
    def rerank(asked: schemas.Candidates) -> Any:
        """Order each user's own candidates."""
        found = (answers := service.answers).rerank(asked.candidates, **asked.keywords())
        return user_lists(answers, found, ([_entries(own)] for own in found.values()))
