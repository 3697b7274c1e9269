"""The routes that give lists. Each checks nothing itself: `schemas` and `Recommender` do."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastapi import FastAPI, Response
from fastapi import Request as HttpRequest
from pydantic_core import to_json

from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.recommending import text_search
from cdlkeras.recommending.batches import FOR_NEW_USERS
from cdlkeras.recommending.controls import Unknown
from cdlkeras.recommending.pipeline import explanation, lists
from cdlkeras.recommending.pipeline.queries import of_users, of_visitor
from cdlkeras.recommending.pipeline.request import Request, rows_of, thompson_draws
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.recommending.results import Recommendation
from cdlkeras.recommending.state import State
from cdlkeras.serving.http import list_ids, queries, schemas
from cdlkeras.serving.http.batching import Batcher
from cdlkeras.serving.http.holdout import Holdout
from cdlkeras.serving.http.metrics import IS_FROM_PAGE, Metrics
from cdlkeras.serving.http.service import Service

_REASONS_AN_ENTRY = 2
_RULES = {explanation.PIN, explanation.BOOST}
_USERS_AT_ONCE = 100  # under one hold of the lock

Json = dict[str, Any]


class Asker(NamedTuple):
    """A user, and the items to leave out of their list alone."""

    user: str
    excluded: Sequence[str]


class _Waiting(NamedTuple):
    user: str
    asked: schemas.UserControls
    is_from_page: bool


class _List(NamedTuple):
    entries: list[Json]
    is_fallback: bool = False
    user: str | None = None
    arm: str | None = None


def _entries(recommendations: list[Recommendation]) -> list[Json]:
    entries = []
    for item, score, title, std in recommendations:
        entry = {"item_id": item, "score": score, "title": title}
        if std is not None:
            entry["std"] = std
        entries.append(entry)
    return entries


def _rows_of(state: State, entries: list[Json]) -> np.ndarray:
    return state.item_ids.find([entry["item_id"] for entry in entries])


def _add_reasons(entries: list[Json], by_entry: list[explanation.Why]) -> None:
    """Give each entry its summary, and the reasons that add most to its score."""
    for entry, (reasons, summary) in zip(entries, by_entry, strict=True):
        entry["summary"] = summary
        entry["reasons"] = [
            reason._asdict()
            for reason in reasons
            if reason.share > 0 or _RULES & reason.terms.keys()
        ]


def _denied(state: State, askers: Sequence[Asker], unknown: Unknown) -> sp.csr_array | None:
    """Gather what each asker excludes, `[askers, items]`."""
    excluded = [item for asker in askers for item in asker.excluded]
    if not excluded:
        return None
    items = rows_of(state.item_ids, excluded, unknown)
    owners = np.repeat(np.arange(len(askers)), [len(asker.excluded) for asker in askers])
    is_known = items >= 0
    pairs = (owners[is_known], items[is_known])
    return sp.csr_array((np.ones(is_known.sum()), pairs), (len(askers), len(state.item_ids)))


def for_users(
    answers: Recommender,
    asked: schemas.UserControls,
    askers: Sequence[Asker],
    holdout: Holdout | None = None,
) -> list[_List]:
    """Make lists in one pass, for users who ask the same but for what they exclude."""
    shared_by_all = asked.keywords()
    del shared_by_all["exclude"]
    request = Request(**shared_by_all)
    unknown = request.controls["unknown"]
    fallback = bool(asked.fallback)
    users = [asker.user for asker in askers]
    is_held_out = np.array([bool(holdout and holdout.has(user)) for user in users], bool)
    made: dict[int, _List] = {}
    with answers.reading() as state:
        rows = rows_of(state.user_ids, users, "ignore" if fallback else unknown, FOR_NEW_USERS)
        thompson_draws(state, asked.thompson, None)  # so that both arms refuse alike
        is_fallback = (state.are_strangers(rows) & fallback).tolist()
        # An unknown user who is to get nothing gets it in either arm.
        is_popular = is_held_out & ((rows >= 0) | fallback)
        for make, is_chosen in ((_by_model, ~is_popular), (_by_popularity, is_popular)):
            places = np.flatnonzero(is_chosen).tolist()
            if not places:
                continue
            denied = _denied(state, [askers[place] for place in places], unknown)
            by_user = make(answers, state, rows[places], request, asked, denied)
            for place, entries in zip(places, by_user, strict=True):
                arm = holdout.arm_of(users[place]) if holdout else None
                made[place] = _List(entries, is_fallback[place], users[place], arm)
    return [made[place] for place in range(len(askers))]


def _by_model(
    answers: Recommender,
    state: State,
    rows: np.ndarray,
    request: Request,
    asked: schemas.UserControls,
    denied: sp.csr_array | None,
) -> list[list[Json]]:
    fallback = bool(asked.fallback)
    draws = thompson_draws(state, asked.thompson, None)
    # The reasons reuse the scores, if all lists come from the same ones.
    is_shared = asked.reasons and not state.are_strangers(rows).any()
    scores = of_users(state, rows, request) if is_shared else None
    ranked = lists.for_users(
        state, rows, request, fallback, answers.find_best, draws, denied, scores
    )
    entries = list(map(_entries, ranked.named(state)))
    if asked.reasons:
        items = [own[own != NOTHING] for own in ranked.rows]
        if scores:
            by_user = explanation.of_query(state, scores, items, request, _REASONS_AN_ENTRY)
        else:
            by_user = explanation.of_lists(state, rows, items, request, fallback, _REASONS_AN_ENTRY)
        for own, by_entry in zip(entries, by_user, strict=True):
            _add_reasons(own, by_entry)
    return entries


def _by_popularity(
    _: Recommender,
    state: State,
    rows: np.ndarray,
    request: Request,
    asked: schemas.UserControls,
    denied: sp.csr_array | None,
) -> list[list[Json]]:
    entries = list(map(_entries, lists.most_liked(state, rows, request, denied).named(state)))
    for own in entries if asked.reasons else ():
        _add_reasons(own, explanation.of_most_liked(state, _rows_of(state, own), request))
    return entries


def _reranked(
    answers: Recommender, asked: schemas.Candidates, holdout: Holdout | None
) -> list[_List]:
    keywords = asked.keywords()
    made = []
    for user, ranked in answers.rerank(asked.candidates, **keywords).items():
        if holdout and holdout.has(user) and ranked:
            candidates = asked.candidates[user]
            only = candidates if asked.only is None else list({*candidates} & {*asked.only})
            among_them: Json = keywords | {"only": only}
            with answers.reading() as state:
                by_likes = lists.most_liked(
                    state, state.user_ids.find([user]), Request(**among_them)
                )
                (ranked,) = by_likes.named(state)
        arm = holdout.arm_of(user) if holdout else None
        made.append(_List(_entries(ranked), user=user, arm=arm))
    return made


def _for_visitor(answers: Recommender, asked: schemas.Question, liked: list[str]) -> _List:
    listed = answers.recommend_from_likes(liked, fallback=asked.fallback, **asked.keywords())
    entries = _entries(listed)
    with answers.reading() as state:
        rows = state.item_ids.find(liked)
        rows = rows[rows >= 0]
        if asked.reasons and entries:
            request = Request(**asked.keywords())
            items = [_rows_of(state, entries)]
            if len(rows):
                scores = of_visitor(state, rows, request)
                found = explanation.of_query(state, scores, items, request, _REASONS_AN_ENTRY)
            else:
                nobody = np.array([-1])
                found = explanation.of_lists(state, nobody, items, request, True, _REASONS_AN_ENTRY)
            _add_reasons(entries, found[0])
    return _List(entries, is_fallback=bool(asked.fallback) and not len(rows))


def add_to(app: FastAPI, service: Service, metrics: Metrics) -> None:
    """Add these routes to the application."""

    def counted(made: _List, is_from_page: bool | None = None) -> Json:
        if not (IS_FROM_PAGE.get() if is_from_page is None else is_from_page):
            metrics.new_list(made.is_fallback)
            if service.holdout and made.arm and made.user is not None:
                service.holdout.note_shown(made.user)
        list_id = list_ids.new_id(made.user, (entry["item_id"] for entry in made.entries))
        return {"items": made.entries, "list_id": list_id} | ({"arm": made.arm} if made.arm else {})

    def reply(answers: Recommender, body: Json) -> Response:
        content = to_json(body | {"model_version": answers.version})
        return Response(content, media_type="application/json")

    def reply_by_user(answers: Recommender, made: list[_List]) -> Response:
        by_user = [{"user_id": one.user, **counted(one)} for one in made]
        return reply(answers, {"lists": by_user})

    def answer_batch(_: Any, waiting: list[_Waiting]) -> list[Response]:
        answers = service.answers
        askers = [Asker(one.user, one.asked.exclude or ()) for one in waiting]
        made = for_users(answers, waiting[0].asked, askers, service.holdout)
        return [
            reply(answers, counted(its_list, one.is_from_page))
            for one, its_list in zip(waiting, made, strict=True)
        ]

    batcher = Batcher(answer_batch)

    @app.get(
        "/users/{id:path}/recommendations",
        tags=["lists"],
        response_model=schemas.ItemList,
        openapi_extra=queries.described(schemas.UserControls),
    )
    async def recommendations(request: HttpRequest) -> Any:
        """A user's best unseen items."""
        user, asked = queries.parsed(request, schemas.UserControls)
        # Requests that differ only in what they exclude share a batch.
        question = repr([value for name, value in vars(asked).items() if name != "exclude"])
        return await batcher.ask(question, _Waiting(user, asked, IS_FROM_PAGE.get()))

    @app.post(
        "/recommendations", tags=["lists"], response_model=schemas.ItemList | schemas.UserLists
    )
    def recommendations_for(asked: schemas.Question) -> Any:
        """For many users at once, for someone new who liked some items, or as a search."""
        answers = service.answers
        if asked.user_ids is not None:
            askers = [Asker(user, asked.exclude or ()) for user in asked.user_ids]
            made = []
            for start in range(0, len(askers), _USERS_AT_ONCE):
                made += for_users(
                    answers, asked, askers[start : start + _USERS_AT_ONCE], service.holdout
                )
            return reply_by_user(answers, made)
        if asked.liked is not None:
            return reply(answers, counted(_for_visitor(answers, asked, asked.liked)))
        hits = answers.recommend_from_text(
            asked.query or "", user=asked.user_id, **asked.keywords()
        )
        with answers.reading() as state:
            unknown_words = text_search.unknown_words(state, asked.query or "")
        made_list = counted(_List(_entries(hits), user=asked.user_id))
        return reply(answers, made_list | {"unknown_words": unknown_words})

    @app.get(
        "/items/{id:path}/similar",
        tags=["lists"],
        response_model=schemas.ItemList,
        openapi_extra=queries.described(schemas.SimilarControls),
    )
    def similar(request: HttpRequest) -> Any:
        """The nearest items. Scores are cosines."""
        answers = service.answers
        item, asked = queries.parsed(request, schemas.SimilarControls)
        nearest = answers.similar_items(item, user=asked.user_id, **asked.keywords())
        return reply(answers, counted(_List(_entries(nearest), user=asked.user_id)))

    # Not under /items/{id}, where it would hide an item whose id ends so.
    @app.post("/goes-with", tags=["lists"], response_model=schemas.ItemList)
    def goes_with(asked: schemas.Cart) -> Any:
        """What completes a cart, for anyone."""
        answers = service.answers
        listed = answers.goes_with(asked.item_ids, **asked.keywords())
        return reply(answers, counted(_List(_entries(listed))))

    @app.post("/rerank", tags=["lists"], response_model=schemas.UserLists)
    def rerank(asked: schemas.Candidates) -> Any:
        """Order each user's own candidates."""
        answers = service.answers
        return reply_by_user(answers, _reranked(answers, asked, service.holdout))
