"""`/result.csv` for `/result?format=csv`, and so on. A generated client reads one type from each route.

Each GET of a result also answers HEAD, with which a reader of Parquet asks for a file's size.
"""

import inspect
from typing import Any, get_args

from fastapi import APIRouter, Response
from fastapi.routing import APIRoute

from app.bodies import JsonRoute
from app.openapi import files
from app.reporting import MEDIA_TYPES
from app.routes import results

router = APIRouter(route_class=JsonRoute)
_SUFFIXES = {"latex": "tex", "markdown": "md", "text": "txt"}


def _forms_beside_json(route: APIRoute) -> list[str]:
    parameter = inspect.signature(route.endpoint).parameters.get("form")
    forms = get_args(get_args(parameter.annotation)[0]) if parameter else ()
    return [form for form in forms if form != "json"] if "json" in forms else []


def _add(route: APIRoute, form: str) -> None:
    async def in_this_form(**arguments: Any) -> Any:
        return await route.endpoint(form=form, **arguments)

    signature = inspect.signature(route.endpoint)
    others = [parameter for name, parameter in signature.parameters.items() if name != "form"]
    in_this_form.__signature__ = signature.replace(parameters=others)  # type: ignore[attr-defined]
    router.add_api_route(
        f"{route.path}.{_SUFFIXES.get(form, form)}",
        in_this_form,
        methods=route.methods,
        name=f"{route.name}_{form}",
        tags=route.tags,
        description=f"The same as `{route.path.rpartition('/')[2]}?format={form}`.",
        response_class=Response,
        responses=route.responses | files(MEDIA_TYPES[form]),
    )


for _route in results.router.routes:
    if isinstance(_route, APIRoute):
        for _form in _forms_beside_json(_route):
            _add(_route, _form)

for _route in [*results.router.routes, *router.routes]:
    if isinstance(_route, APIRoute) and _route.methods == {"GET"}:
        router.add_api_route(_route.path, _route.endpoint, methods=["HEAD"], include_in_schema=False)
