"""What a censored model requires of a table."""

from taubands.estimators.job import Kind, Requirements
from taubands.models.extras import Extra, quote_value
from taubands.spec import Spec

LIMIT, POINTER = "limit", "/censoring/limit"


def requirements(spec: Spec) -> Requirements:
    assert spec.censoring is not None
    limit = spec.censoring.limit
    extra = Extra(limit if isinstance(limit, str) else quote_value(limit), POINTER, "number", is_limit=True)
    return Requirements(spec, Kind.CENSORED, extras={LIMIT: extra}, row_bytes=100)
