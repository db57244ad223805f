"""Why Redis does not take a command, when the command is not at fault."""

import logging
import re
import time

import redis

logger = logging.getLogger(__name__)
_LOG_SECONDS = 30
_logged_at: dict[str, float] = {}
# An error inside a script arrives as plain text, so most causes are told by their words.
_SIGNS = {
    "login": r"\b(WRONGPASS|NOAUTH)\b",
    "acl": r"\bNOPERM\b|ACL failure|user executing the script can't",
    "maxmemory": r"\bOOM\b",
    "replica": r"\b(READONLY|MASTERDOWN|UNBLOCKED)\b",
    "no_replicas": r"\bNOREPLICAS\b",
    "disk": r"\bMISCONF\b",
    "busy": r"\b(BUSY|LOADING)\b",
    "database": r"DB index is out of range",
    "cluster": r"\b(CROSSSLOT|CLUSTERDOWN)\b|not allowed in cluster mode",
}
_KINDS = {
    redis.AuthenticationError: "login",
    redis.exceptions.NoPermissionError: "acl",
    redis.OutOfMemoryError: "maxmemory",
    redis.ReadOnlyError: "replica",
    redis.exceptions.MasterDownError: "replica",
    redis.BusyLoadingError: "busy",
    redis.exceptions.ClusterCrossSlotError: "cluster",
    redis.exceptions.ClusterDownError: "cluster",
    redis.exceptions.AskError: "cluster",
}
EXPLANATIONS = {
    "login": "Redis refuses the user or password in TAUBANDS_REDIS_URL.",
    "acl": "Redis's ACL denies a command or key that the service needs.",
    "maxmemory": "Redis has reached its maxmemory.",
    "replica": "The Redis server is a replica, and takes no writes.",
    "no_replicas": "Redis has fewer replicas than its min-replicas-to-write.",
    "disk": "Redis cannot write to its disk.",
    "busy": "Redis is loading its data, or busy with a script.",
    "database": "Redis lacks the database that TAUBANDS_REDIS_URL names.",
    "cluster": "Redis runs in cluster mode, which is not supported. Use a single primary, or Sentinel.",
    "unreachable": "Redis does not answer.",
}


def outage_cause(error: BaseException) -> str | None:
    if not isinstance(error, redis.RedisError):
        return None
    causes = [cause for kind, cause in _KINDS.items() if isinstance(error, kind)]
    causes += [cause for cause, sign in _SIGNS.items() if re.search(sign, str(error))]
    away = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    return next(iter(causes), "unreachable" if away else None)


def noted_outage(error: BaseException) -> bool:
    """Whether this is an outage. If so it is logged, each cause at most twice a minute."""
    cause = outage_cause(error)
    if cause is None:
        return False
    if time.monotonic() >= _logged_at.get(cause, -_LOG_SECONDS) + _LOG_SECONDS:
        _logged_at[cause] = time.monotonic()
        # A pipeline's error quotes its command first, which may hold a caller's text.
        said = str(error).rpartition("caused error: ")[2][:300]
        details = {"cause": cause, "explanation": EXPLANATIONS[cause], "reply": said}
        logger.warning("Redis is not available", extra=details)
    return True
