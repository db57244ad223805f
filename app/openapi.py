"""The parts of the OpenAPI document that FastAPI cannot tell from the routes' signatures."""

from typing import Any

from fastapi import FastAPI

from app.uploads import UploadOptions
from app.webhooks import JobEvent

DESCRIPTION = """Upload a table, submit a model, and get each coefficient as a curve over the quantiles, with
pointwise intervals, uniform bands and tests. Errors are RFC 9457 problem documents with a stable `code`."""
_BINARY = {"type": "string", "format": "binary"}


def files(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {media_type: {"schema": _BINARY} for media_type in media_types}}}


def upload_operation() -> dict[str, Any]:
    """The upload reads its own body and parameters, so that it can stream."""
    parameters = []
    for name, field in UploadOptions.model_json_schema()["properties"].items():
        schema = next(choice for choice in field["anyOf"] if choice.get("type") != "null")
        as_json = {"content": {"application/json": {"schema": schema}}}
        form = as_json if schema["type"] == "object" else {"schema": schema}
        parameters.append({"name": name, "in": "query", "description": field["description"], **form})
    file = _BINARY | {"description": "The table. The query's options may also be fields of the form."}
    content = {
        "multipart/form-data": {
            "schema": {"type": "object", "required": ["file"], "properties": {"file": file}}
        },
        "application/octet-stream": {"schema": _BINARY, "example": "x,y\n1,2.5\n2,3.1\n3,4.8\n"},
    }
    return {"parameters": parameters, "requestBody": {"required": True, "content": content}}


def _job_ended(event: JobEvent) -> None:
    """Sent to the job's `webhook.url` with the headers of Standard Webhooks. Any 2xx ends the retries."""


def install(app: FastAPI) -> None:
    app.webhooks.post("job_ended", name="job_ended", status_code=204)(_job_ended)
    generate = app.openapi

    def complete() -> dict[str, Any]:
        if app.openapi_schema is None:
            _amend(generate())
        return generate()

    app.openapi = complete  # type: ignore[method-assign]


def _amend(document: dict[str, Any]) -> None:
    components = document["components"]
    description = "Needed under /v1 where the operator has set TAUBANDS_API_KEYS."
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer", "description": description}}
    for name in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(name, None)
    for path, operations in (document["paths"] | document["webhooks"]).items():
        for operation in operations.values():
            if path.startswith("/v1"):
                operation["security"] = [{"key": []}]
            if "HTTPValidationError" in str(operation["responses"].get("422")):
                del operation["responses"]["422"]
