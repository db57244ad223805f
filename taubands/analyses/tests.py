"""The tests and trimmed means that a job adds to the standard ones."""

from taubands.errors import InputError
from taubands.estimators.inputs import require_term
from taubands.options.tests import JointTest, TestRequest
from taubands.spec import Spec, place_of


def check_tests(spec: Spec, terms: list[str] | None, quantiles: list[float] | None) -> None:
    """Check the job's own tests and means against its terms and quantiles, as far as those are known."""
    for number, (start, stop) in enumerate(spec.trimmed_means or ()):
        if quantiles and not quantiles[0] - 1e-9 <= start < stop <= quantiles[-1] + 1e-9:
            message = f"{start:g} to {stop:g} passes the quantiles, {quantiles[0]:g} to {quantiles[-1]:g}."
            raise InputError(message, "invalid_quantiles", f"/trimmed_means/{number}")
    for pointer, test in added_tests(spec).items():
        if isinstance(test, JointTest):
            named = {f"terms/{place}": term for place, term in enumerate(test.terms or ())}
        else:
            named = {"term": test.term}
        for field, term in named.items():
            if terms is not None:
                require_term(term, terms, f"{pointer}/{field}")
        for tau in test.quantiles or ():
            place_of(tau, quantiles or [tau], f"{pointer}/quantiles")


def added_tests(spec: Spec) -> dict[str, TestRequest | JointTest]:
    """By their pointers."""
    single = {f"/tests/{number}": test for number, test in enumerate(spec.tests)}
    return single | {f"/joint_tests/{number}": test for number, test in enumerate(spec.joint_tests or ())}
