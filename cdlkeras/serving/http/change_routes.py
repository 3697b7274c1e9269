"""The routes that change the model. Each replies once its change is on the disk."""

import math
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from cdlkeras.data.columns.event_names import Meaning, meaning_of
from cdlkeras.data.content import PICTURE_VECTOR, Content
from cdlkeras.data.facts import Kind
from cdlkeras.data.times import moment
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending import changes
from cdlkeras.recommending.state import State
from cdlkeras.serving.http import list_ids, schemas
from cdlkeras.serving.http.earnings import with_earnings
from cdlkeras.serving.http.metrics import Metrics
from cdlkeras.serving.http.schemas import PathId
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.changes import Change, Event

_DONE = {"status": "ok"}
_DOUBTS = 10  # the most in one reply

Json = dict[str, Any]


def _doubt(name: str, meaning: Meaning) -> str:
    return (
        f"The event {examples([name])} is not understood. Such events: {meaning.in_words()}. Send "
        'a usual name, such as "purchase", "view" or "dislike", or train with --events NAME=WEIGHT.'
    )


def _time_of(row: schemas.Event, number: int, horizon: float) -> float:
    """Read a row's time, or NaN if it has none. An error names the row."""
    given = row.get("time")
    if given is None:
        return math.nan
    try:
        return moment(given, horizon)
    except CDLError as error:
        place = ("body", "events", number, "time")
        raise RequestValidationError([{"loc": place, "msg": str(error)}]) from None


def _liked_lists(list_id: str | None, user: str, items: list[str]) -> set[int]:
    serials = (list_ids.serial_if_listed(list_id, user, item) for item in items) if list_id else ()
    return {serial for serial in serials if serial is not None}


def _as_likes(state: State, user: str, given: schemas.Likes, is_measured: bool) -> Change:
    when = changes.time_of(state, given.time)
    events = [Event(user, item, when, Kind.LIKE) for item in dict.fromkeys(given.item_ids)]
    events = changes.checked(state, events, "error")
    nothing = [None] * len(events)
    return Change(with_earnings(state, events, nothing, nothing) if is_measured else events)


class _EventRows:
    """Sorts a request's rows into those that are taken, not used and refused.

    Attributes:
        liked_lists: The numbers of the lists that had shown a liked item to its user.
        rejected: The rows with an unknown item.
        doubts: A warning for each name of an event that is not understood.
    """

    def __init__(self, rows: list[schemas.Event], is_measured: bool) -> None:
        self._rows = rows
        self._is_measured = is_measured
        self.liked_lists: set[int] = set()
        self.rejected: list[Json] = []
        self.doubts: list[str] = []

    def as_change(self, state: State) -> Change:
        """Make a change of the rows that are taken."""
        rows = self._rows
        weights = state.origin.reading.get("events", {})
        horizon = changes.horizon(state)
        names = [(row.get("event") or "").strip() or "like" for row in rows]
        meanings = {name: meaning_of(name, weights) for name in dict.fromkeys(names)}
        self.doubts = [_doubt(*one) for one in meanings.items() if not one[1].is_plain][:_DOUBTS]
        is_known = (state.item_ids.find([row["item_id"] for row in rows]) >= 0).tolist()
        events = []
        values = []
        order_ids = []
        given_times = [_time_of(row, number, horizon) for number, row in enumerate(rows)]
        times = changes.on_arrival_if_ahead(state, given_times)
        for number, (row, when) in enumerate(zip(rows, times, strict=True)):
            meaning = meanings[names[number]]
            if not is_known[number]:
                detail = f"Unknown item id: {examples([row['item_id']])}."
                self.rejected.append({"index": number, "item_id": row["item_id"], "detail": detail})
            elif meaning.weight:
                kind = meaning.kind
                pair = (row["user_id"], row["item_id"])
                events.append(Event(*pair, when, kind, max(meaning.weight, 0), force=meaning.force))
                values.append(row.get("value"))
                order_ids.append(row.get("order_id") if kind == Kind.LIKE else None)
                list_id = row.get("list_id")
                if list_id and kind == Kind.LIKE:
                    self.liked_lists |= _liked_lists(list_id, row["user_id"], [row["item_id"]])
        events = changes.in_orders(changes.checked(state, events, "error"), order_ids)
        if self._is_measured:
            events = with_earnings(state, events, values, order_ids)
        return Change(events)


def _content_of(given: schemas.ItemContent, form: Content) -> Content:
    """Read one item. A request never names a file, since that would be one of the server's."""
    picture_column = form.attributes.picture_column
    if (given.columns or {}).get(picture_column or ""):
        raise CDLError(
            f"{picture_column!r} holds paths of files, which a request cannot give. Send a picture "
            f"model's vector as the feature {PICTURE_VECTOR!r}, or use `cdlkeras update-items`."
        )
    keywords = {
        "tags": None if given.tags is None else [given.tags],
        "vectors": None if given.vector is None else [given.vector],
        "columns": given.columns,
        "features": given.features,
    }
    return changes.given_content(form, given.text or "", keywords)


def add_to(app: FastAPI, service: Service, metrics: Metrics) -> None:
    """Add these routes to the application."""
    tags: Any = ["changes"]
    is_measured = service.holdout is not None

    @app.post(
        "/events", tags=tags, response_model=schemas.Receipt, response_model_exclude_none=True
    )
    def events(given: schemas.Events) -> Json:
        """Likes, dislikes and undos in bulk. A row with an unknown item is left out, and named."""
        rows = _EventRows(given.events, is_measured)
        with service.changing() as answers:
            change = answers.intake.make(rows.as_change)
        if rows.doubts:
            service.board.note_trouble("events_doubted")
        accepted = len(change.events)
        rejected = len(rows.rejected)
        counts = {"accepted": accepted, "ignored": len(given.events) - accepted - rejected}
        metrics.events(counts | {"rejected": rejected}, rows.liked_lists)
        return _DONE | counts | {"rejected": rows.rejected, "warnings": rows.doubts or None}

    @app.post("/users/{id:path}/likes", tags=tags)
    def like(id: PathId, given: schemas.Likes) -> Json:
        """Add likes to a known or new user."""
        with service.changing() as answers:
            answers.intake.make(lambda state: _as_likes(state, id, given, is_measured))
        liked_lists = _liked_lists(given.list_id, id, given.item_ids)
        metrics.events({"accepted": len(given.item_ids)}, liked_lists)
        return _DONE

    @app.post("/users/{id:path}/dislikes", tags=tags)
    def dislike(id: PathId, given: schemas.Likes) -> Json:
        """Never list these items for this user again."""
        with service.changing() as answers:
            answers.update_user(id, disliked=given.item_ids, time=given.time)
        metrics.events({"accepted": len(given.item_ids)}, set())
        return _DONE

    @app.post("/users/{id:path}/merge", tags=tags)
    def merge(id: PathId, given: schemas.Merge) -> Json:
        """Give all that this guest did to an account, and erase the guest. A retry is harmless."""
        with service.changing() as answers:
            with answers.reading() as state:
                known = id in state.user_ids
            answers.intake.make(lambda state: changes.handed_over(state, id, given.into))
        return _DONE | {"merged": known}

    @app.put("/items/{id:path}", tags=tags)
    def put_item(id: PathId, given: schemas.ItemContent) -> Json:
        """Add an item, or change what is given. `placed` is false if no word is known."""
        with service.answers.reading() as state:
            content = _content_of(given, state.catalogue.form)
        # New tags alone do not bring a removed item back.
        mode: changes.Mode = "update" if given.text is None else "put"
        with service.changing() as answers:
            answers.intake.make(
                lambda state: Change(items=changes.item_facts(state, [id], content, mode))
            )
        with answers.reading() as state:
            code = state.items.codes.array[state.item_ids.find([id])]
        return _DONE | {"placed": bool(code.any())}

    @app.delete("/items/{id:path}", tags=tags)
    def remove_item(id: PathId) -> Json:
        """List an item no more. It can still be liked, and has similar items."""
        with service.changing() as answers:
            answers.remove_items(id)
        return _DONE

    @app.delete("/users/{id:path}", tags=tags)
    def remove_user(id: PathId) -> Any:
        """Erase a user's id, likes and vector. An unknown user gives 404, and is recorded too."""
        with service.changing() as answers:
            with answers.reading() as state:
                known = id in state.user_ids
            answers.remove_users(id, unknown="ignore")
        if known:
            return _DONE
        detail = "Unknown user id. The erasure is recorded, so no earlier row will bring them in."
        return JSONResponse({"detail": detail, "recorded": True}, 404)

    @app.post("/reload", tags=tags)
    def reload() -> Json:
        """Swap in the model's file now, and not at the next look."""
        service.reload()
        return _DONE
