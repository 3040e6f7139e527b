"""The routes by which people are named, released, given limits, sent on a break, and noted."""

from dataclasses import replace
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from drivers.chunk import DEVICE_NAME
from monitor.model.wearers import ChangeRefusedError, ConflictError, LimitValues, WearerChange
from monitor.wearers.changes import LONGEST_BREAK_S
from monitor.web.documents import entry_document, wearer_document
from monitor.web.responses import RequestError, json_response, lookup
from monitor.web.view import MonitorView


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    # The wearer's `id` as the sender last saw it. If it is given and no longer holds, nothing is changed.
    wearer_id: str | None = None

    def checked(self, change: WearerChange) -> WearerChange:
        is_given = "wearer_id" in self.model_fields_set
        return replace(change, wearer_id=self.wearer_id or "") if is_given else change


class _Who(_Body):
    """A key that is left out stays as it is; null takes it away."""

    name: str | None = None
    team: str | None = None
    limits: LimitValues | None = None

    def change(self, *, hand_over: bool) -> WearerChange:
        given = self.model_fields_set
        return WearerChange(
            hand_over=hand_over,
            name=(self.name or "") if "name" in given else None,
            team=(self.team or "") if "team" in given else None,
            limits=(self.limits or {}) if "limits" in given else None,
        )


class _Break(_Body):
    duration_s: float = Field(default=900.0, gt=0, le=LONGEST_BREAK_S)


class _Note(_Body):
    text: str


_B = TypeVar("_B", bound=_Body)


class WearerApi:
    def __init__(self, view: MonitorView) -> None:
        self._view = view

    def routes(self) -> list[web.RouteDef]:
        device = "/api/v1/devices/{name}"
        return [
            web.get(f"{device}/wearer", self._read),
            web.patch(f"{device}/wearer", self._edit),
            web.post(f"{device}/hand-over", self._hand_over),
            web.post(f"{device}/release", self._release),
            web.post(f"{device}/break", self._begin_break),
            web.delete(f"{device}/break", self._end_break),
            web.post(f"{device}/standing", self._standing),
            web.post(f"{device}/notes", self._note),
            web.get("/api/v1/sessions/{id}/timeline", self._timeline),
        ]

    async def _read(self, request: web.Request) -> web.Response:
        return await self._change(request, WearerChange())

    async def _edit(self, request: web.Request) -> web.Response:
        body = await _body(request, _Who)
        return await self._change(request, body.checked(body.change(hand_over=False)))

    async def _hand_over(self, request: web.Request) -> web.Response:
        body = await _body(request, _Who)
        return await self._change(request, body.checked(body.change(hand_over=True)))

    async def _release(self, request: web.Request) -> web.Response:
        return await self._change(request, (await _body(request, _Body)).checked(WearerChange(release=True)))

    async def _begin_break(self, request: web.Request) -> web.Response:
        body = await _body(request, _Break)
        return await self._change(request, body.checked(WearerChange(break_s=body.duration_s)))

    async def _end_break(self, request: web.Request) -> web.Response:
        return await self._change(request, (await _body(request, _Body)).checked(WearerChange(break_s=0)))

    async def _standing(self, request: web.Request) -> web.Response:
        return await self._change(request, (await _body(request, _Body)).checked(WearerChange(standing=True)))

    async def _note(self, request: web.Request) -> web.Response:
        body = await _body(request, _Note)
        return await self._change(request, body.checked(WearerChange(note=body.text)))

    async def _timeline(self, request: web.Request) -> web.Response:
        session_id = request.match_info["id"]
        with lookup("session", session_id):
            session = await self._view.session(session_id)
        return json_response({"timeline": [entry_document(entry) for entry in session.timeline]})

    async def _change(self, request: web.Request, change: WearerChange) -> web.Response:
        device = request.match_info["name"]
        if not DEVICE_NAME.fullmatch(device):
            raise RequestError(400, "a device name is 1-64 of A-Z, a-z, 0-9, _ and -")
        try:
            with lookup("device", device):
                update = await self._view.change_wearer(device, change)
        except ChangeRefusedError as error:
            raise RequestError(409 if isinstance(error, ConflictError) else 422, str(error)) from None
        return json_response({**wearer_document(update.wearer), "limits_in_force": dict(update.limits)})


async def _body(request: web.Request, form: type[_B]) -> _B:
    """Whatever its Content-Type, so that `curl -d` will do."""
    try:
        return form.model_validate_json(await request.read() or b"{}")
    except ValidationError as error:
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        keys = ", ".join(sorted(form.model_fields, key=lambda key: key in _Body.model_fields))
        place = ".".join(map(str, first["loc"][:2]))
        if not place:
            raise RequestError(400, f"the body must be a JSON object in UTF-8, with {keys}") from None
        if first["type"] == "extra_forbidden":
            raise RequestError(400, f"unknown key {place!r}; this route takes {keys}") from None
        cause = "a limit takes a single value" if len(first["loc"]) > 1 else first["msg"].lower()
        raise RequestError(400, f"{place}: {cause}") from None
