"""The id of a thread's agent, and the names of its keys."""

import hashlib
import re
import secrets
import string
from urllib.parse import quote

THREAD = "thread"
"""Holds the thread's id, which a shortened agent id cannot give back."""
ENTRY = "log:"
PART = "part:"
RUN = "run:"
"""Marks a thread as holding checkpoints of a run."""

MAX_PREFIX_BYTES = 128
_MAX_AGENT_BYTES = 256
_POSITION_DIGITS = 10
_REFUSED = re.compile(
    r"[%{}\x00-\x1f\x7f-\x9f\ud800-\udfff]|(?:^|(?<=:))(?:w(?=orking(?::|\Z))|s(?=pecialized(?::|\Z)))"
)


def to_bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def agent_id(prefix: str, thread_id: str) -> str:
    """Distinct for distinct threads, and the thread's own id after `prefix` wherever the daemon accepts that."""
    escaped = _REFUSED.sub(lambda found: "".join(f"%{byte:02X}" for byte in to_bytes(found[0])), thread_id)
    whole = (prefix + escaped).encode()
    if len(whole) <= _MAX_AGENT_BYTES:
        return whole.decode()
    # No escape reads "%~", so a shortened id cannot be another thread's whole one.
    ending = f"%~{hashlib.sha256(to_bytes(thread_id)).hexdigest()}"
    return whole[: _MAX_AGENT_BYTES - len(ending)].decode(errors="ignore") + ending


def unique() -> str:
    return secrets.token_urlsafe(9)


def is_unique(name: str) -> bool:
    """Whether only one writer ever sets this key."""
    return name.startswith((ENTRY, PART))


def longer_prefixes(prefix: str) -> list[str]:
    """They divide among them the names that start with `prefix` and go on."""
    if not prefix:
        return [THREAD, ENTRY, PART, RUN]
    if prefix.startswith(ENTRY) and len(prefix) < len(ENTRY) + _POSITION_DIGITS:
        return [prefix + digit for digit in string.digits]
    return [prefix + character for character in string.ascii_letters + string.digits + "-_.~%:"]


def entry(position: int) -> str:
    """Sorts by position. Two writers may take the same one."""
    return f"{ENTRY}{position:0{_POSITION_DIGITS}}:{unique()}"


def position(entry: str) -> int:
    return int(entry.split(":")[1])


def run(run_id: str) -> str:
    return RUN + quote(to_bytes(run_id), safe="")
