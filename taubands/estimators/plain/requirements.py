"""What a plain regression requires of the workers."""

from taubands.estimators.job import Kind, Requirements
from taubands.spec import Spec


def requirements(spec: Spec) -> Requirements:
    against_shards = None if spec.method in ("exact", "onestep") else "/method"
    return Requirements(spec, Kind.PLAIN, against_shards, takes_design=True)
