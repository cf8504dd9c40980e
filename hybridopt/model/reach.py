"""What a model's expressions depend on."""

from collections.abc import Iterable

from .expressions import names_in
from .sections import Sections
from .variables import Variables


def reached(model: Sections, texts: Iterable[str]) -> set[str]:
    """The names that these expressions read, directly or through formulas and learners."""
    reads = {name: [text] for name, text in Variables(model).formulas.items()}
    for block in model.learn.values():
        reads |= {output.name: list(block.inputs) for output in block.outputs}
    found: set[str] = set()
    waiting = list(texts)
    while waiting:
        for name in set(names_in(waiting.pop())) - found:
            found.add(name)
            waiting += reads.get(name, [])
    return found


def read_by(model: Sections) -> set[str]:
    """What the balances and the observations depend on."""
    places = Variables(model).expressions()
    return reached(model, [text for place, text in places if not place.startswith(("define:", "learn:"))])
