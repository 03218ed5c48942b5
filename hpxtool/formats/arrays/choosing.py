"""What the reader options mean for arrays."""

from collections.abc import Sequence

from hpxtool.errors import InputError
from hpxtool.formats.arrays.variables import Variable
from hpxtool.formats.request import Request, chosen
from hpxtool.vocabulary import Ordering


def chosen_variables(owner: str, variables: Sequence[Variable], request: Request, notes: list[str]) -> list[Variable]:
    numeric = [variable for variable in variables if variable.is_numeric]
    others = ", ".join(f"{each.name} ({each.dtype.name})" for each in variables if not each.is_numeric)
    if not numeric:
        raise InputError(
            f"{owner} holds only {others}, but a map needs booleans, integers, or floats of up to 64 bits."
        )
    if others and not request.choices:
        notes.append(f"Left out {others}: a map cannot have such values.")
    labels = [(number, variable.name, variable.name) for number, variable in enumerate(numeric, 1)]
    return [numeric[at] for at in chosen(owner, labels, request.choices)]


def given_ordering(silence: str, request: Request) -> Ordering:
    """That of cells whose file does not say. `silence` is the clause that says so."""
    if ordering := request.ordering or request.default_ordering:
        return ordering
    raise InputError(f"{silence}, so its pixels could be ring or nested. Pass -r for ring or -n for nested.")


def ordering_for_faces(request: Request, recorded: Ordering | None) -> Ordering:
    """Faces have no ordering, but a map that is made of them needs one."""
    return request.output_ordering or request.ordering or recorded or request.default_ordering or "ring"
