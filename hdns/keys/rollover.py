"""Replacing a zone's key by the double-signature method (RFC 6781 4.1.3).

Both keys sign everything from `start` to `finish`, so any mix of cached DS, DNSKEY and data
validates, provided that each step waits for the caches. The same steps change the algorithm.
"""

from dataclasses import replace
from datetime import UTC, datetime

from hdns.config import Algorithm
from hdns.errors import InvalidError
from hdns.keys.dnssec import DNSKEY_TTL, KeySet, Stage
from hdns.keys.signing_key import Key

SWITCH_WAIT = 2 * DNSKEY_TTL  # the old DNSKEY RRset leaves the caches, with as long again to spare
FINISH_WAIT = 2 * 86_400  # so do the old DS, and answers that only the old key signed

# stage -> the step that leaves it, the wait before that step, and the stage that follows
_STEPS: dict[Stage, tuple[str, int, Stage]] = {
    "steady": ("start", 0, "started"),
    "started": ("switch", SWITCH_WAIT, "switched"),
    "switched": ("confirm", 0, "retiring"),
    "retiring": ("finish", FINISH_WAIT, "steady"),
}
STEPS = [step for step, _, _ in _STEPS.values()]


def take_step(
    keys: KeySet, step: str, now: int, *, algorithm: Algorithm | None = None, force: bool = False
) -> KeySet:
    expected, wait, stage = _STEPS[keys.stage]
    if step != expected:
        raise InvalidError(f"{keys.zone} is not ready for `{step}`: {what_next(keys)}")
    if wait and now < keys.since + wait and not force:
        raise InvalidError(f"{keys.zone}: too early, caches may still hold older records: {what_next(keys)}")
    kept = keys.keys[-1:] if step == "finish" else keys.keys
    while step == "start" and len({key.tag for key in kept}) < 2:
        kept = (keys.keys[0], Key.generate(algorithm or keys.keys[0].algorithm))
    return replace(keys, keys=kept, stage=stage, since=now)


def what_next(keys: KeySet) -> str:
    step, wait, _ = _STEPS[keys.stage]
    if keys.stage == "steady":
        return f"no rollover is under way; `{step}` begins one"
    if keys.stage == "switched":
        return (
            f"have the parent replace its DS with the one from `hdns ds`; once it serves that, run `{step}`"
        )
    return f"run `{step}` after {datetime.fromtimestamp(keys.since + wait, UTC):%Y-%m-%d %H:%M} UTC"
