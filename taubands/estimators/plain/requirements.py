"""What a plain regression requires of the workers."""

from taubands.estimators.job import Kind, Requirements
from taubands.spec import Spec


def requirements(spec: Spec) -> Requirements:
    inference = spec.inference
    conflicts = {
        "/method": spec.method not in ("exact", "onestep"),
        "/inference/method": inference.method not in ("kernel", "score", "none"),
        "/inference/scheme": inference.scheme == "multinomial",
        "/inference/strata": inference.strata is not None,
    }
    against_shards = next((pointer for pointer, conflict in conflicts.items() if conflict), None)
    return Requirements(spec, Kind.PLAIN, against_shards, takes_design=True)
