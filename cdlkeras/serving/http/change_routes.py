"""The routes that change the model. Each replies once its change is on the disk."""

from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError

from cdlkeras.data.columns.events import weight_of
from cdlkeras.data.facts import Kind
from cdlkeras.data.times import moment
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending import changes
from cdlkeras.recommending.state import State
from cdlkeras.serving.http import schemas
from cdlkeras.serving.http.metrics import Metrics
from cdlkeras.serving.http.schemas import PathId
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.changes import Change, Event

_DONE = {"status": "ok"}

Json = dict[str, Any]


def _meaning(name: str | None, weights: dict[str, float]) -> tuple[Kind, float] | None:
    """As in the model's own files. None for an event that is not used."""
    if (name := (name or "like").strip()).casefold() == "undo":
        return Kind.UNDO, 0
    weight = weight_of(name, weights)
    return None if not weight else (Kind.LIKE, weight) if weight > 0 else (Kind.DISLIKE, 0)


class _Sorting:
    """Sorts a request's rows into those that are taken, not used and refused."""

    def __init__(self, rows: list[schemas.Event]) -> None:
        self._rows, self.liked_lists = rows, set[str]()
        self.rejected: list[Json] = []

    def __call__(self, state: State) -> Change:
        rows = self._rows
        weights = state.origin.reading.get("events", {})
        latest = changes.horizon(state)
        meanings = {name: _meaning(name, weights) for name in {row.get("event") for row in rows}}
        known, events = state.item_ids.find([row["item_id"] for row in rows]) >= 0, []
        for number, (row, is_known) in enumerate(zip(rows, known.tolist(), strict=True)):
            try:
                when = float("nan") if (given := row.get("time")) is None else moment(given, latest)
            except CDLError as error:
                place = ("body", "events", number, "time")
                raise RequestValidationError([{"loc": place, "msg": str(error)}]) from None
            if not is_known:
                detail = f"Unknown item id: {examples([row['item_id']])}."
                self.rejected.append({"index": number, "item_id": row["item_id"], "detail": detail})
            elif meaning := meanings[row.get("event")]:
                events.append(Event(row["user_id"], row["item_id"], when, *meaning))
                if meaning[0] == Kind.LIKE and (list_id := row.get("list_id")):
                    self.liked_lists.add(list_id)
        return Change(changes.checked(state, events, "error"))


def add_to(app: FastAPI, service: Service, metrics: Metrics) -> None:
    tags: Any = ["changes"]

    @app.post("/events", tags=tags, response_model=schemas.Receipt)
    def events(given: schemas.Events) -> Json:
        """Likes, dislikes and undos in bulk. A row with an unknown item is left out, and named."""
        sorting = _Sorting(given.events)
        with service.changing() as answers:
            accepted, rejected = len(answers.intake.make(sorting).events), len(sorting.rejected)
        counts = {"accepted": accepted, "ignored": len(given.events) - accepted - rejected}
        metrics.events(counts | {"rejected": rejected}, sorting.liked_lists)
        return _DONE | counts | {"rejected": sorting.rejected}

    def update_user(id: str, given: schemas.Likes, how: str) -> Json:
        with service.changing() as answers:
            items: Json = {how: given.item_ids}
            answers.update_user(id, **items, time=given.time)
        named = {given.list_id} if given.list_id and how == "liked" else set()
        metrics.events({"accepted": len(given.item_ids)}, named)
        return _DONE

    @app.post("/users/{id:path}/likes", tags=tags)
    def like(id: PathId, given: schemas.Likes) -> Json:
        """Add likes to a known or new user."""
        return update_user(id, given, "liked")

    @app.post("/users/{id:path}/dislikes", tags=tags)
    def dislike(id: PathId, given: schemas.Likes) -> Json:
        """Never list these items for this user again."""
        return update_user(id, given, "disliked")

    @app.post("/users/{id:path}/merge", tags=tags)
    def merge(id: PathId, given: schemas.Merge) -> Json:
        """Give all that this guest did to an account, and erase the guest. A retry is harmless."""
        with service.changing() as answers:
            with answers.reading() as state:
                known = id in state.user_ids
            if known:
                answers.merge_users(id, given.into)
        return _DONE | {"merged": known}

    @app.put("/items/{id:path}", tags=tags)
    def put_item(id: PathId, given: schemas.ItemContent) -> Json:
        """Add an item, or change what is given. `placed` is false if no word is known."""
        fields = {"tags": given.tags, "vectors": given.vector}
        texts = [given.text or ""]
        content = changes.given_content(texts, {n: [x] for n, x in fields.items() if x is not None})
        # New tags alone do not bring a removed item back.
        mode: changes.Mode = "update" if given.text is None else "put"
        with service.changing() as answers:
            answers.intake.make(
                lambda state: Change(items=changes.item_facts(state, [id], content, mode))
            )
        with answers.reading() as state:
            return _DONE | {"placed": bool(state.codes.array[state.item_ids.find([id])].any())}

    @app.delete("/items/{id:path}", tags=tags)
    def remove_item(id: PathId) -> Json:
        """List an item no more. It can still be liked, and has similar items."""
        with service.changing() as answers:
            answers.remove_items(id)
        return _DONE

    @app.delete("/users/{id:path}", tags=tags)
    def remove_user(id: PathId) -> Json:
        """Erase a user's id, likes and vector."""
        with service.changing() as answers:
            answers.remove_users(id)
        return _DONE

    @app.post("/reload", tags=tags)
    def reload() -> Json:
        """Swap in the model's file now, and not at the next look."""
        service.reload()
        return _DONE
