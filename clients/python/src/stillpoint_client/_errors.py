"""What a call can raise."""

import json

from ._http import Response


class StillpointError(Exception):
    """`code` is stable, `detail` names the cause and the fix, and `status` is None if no answer came."""

    on_retry = False
    """Whether it answered a retry, so that an earlier attempt may have taken effect."""

    def __init__(self, code: str, detail: str, status: int | None = None) -> None:
        super().__init__(code, detail, status)
        self.code = code
        self.detail = detail
        self.status = status

    def __str__(self) -> str:
        return f"{self.code}: {self.detail}"


class InvalidRequest(StillpointError):
    """The agent's id or an argument is not acceptable."""


class NotFound(StillpointError):
    """There is no such agent or checkpoint."""


class EmptyState(StillpointError):
    """The agent has no keys to save."""


class NeedsResume(StillpointError):
    """L1 has lost some of the agent's keys. Resume, then go on from the state that L1 holds."""


class Fenced(StillpointError):
    """Someone else has resumed, restored or purged the agent. This runtime must stop."""


class WrongState(StillpointError):
    """The call does not fit the agent's state, which is in `code`."""


class TooLarge(StillpointError):
    """The request, its answer or the agent is over a limit."""


class Corrupt(StillpointError):
    """No copy of the checkpoint verifies."""


class Unavailable(StillpointError):
    """The daemon or a store stayed unreachable or overloaded. The call may or may not have taken effect."""


_BY_CODE: dict[str, type[StillpointError]] = {
    "not_found": NotFound,
    "empty_state": EmptyState,
    "needs_resume": NeedsResume,
    "fenced": Fenced,
    "corrupt": Corrupt,
    **dict.fromkeys(("active", "paused", "stale", "completed", "purged"), WrongState),
}
_BY_STATUS: dict[int, type[StillpointError]] = {
    400: InvalidRequest,
    413: TooLarge,
    **dict.fromkeys((429, 502, 503, 504), Unavailable),
}


def from_response(response: Response) -> StillpointError:
    status = response.status
    if status == 414:
        # The HTTP server refuses it before the daemon can say why.
        return TooLarge("too_large", "The request's URL is too long. Ask for fewer keys at a time.", status)
    try:
        problem = json.loads(response.body)
        code, detail = str(problem["code"]), str(problem["detail"])
    except (ValueError, KeyError, TypeError):
        code = "unexpected_answer"
        detail = f"The server answered {status} with {response.body[:200]!r}. Check that the URL is Stillpoint's."
    return (_BY_CODE.get(code) or _BY_STATUS.get(status, StillpointError))(code, detail, status)
