"""What a model's expressions depend on."""

from collections.abc import Iterable

from .names import reached_through
from .sections import Sections
from .variables import Variables


def reached(model: Sections, texts: Iterable[str]) -> set[str]:
    """The names that these expressions read, directly or through formulas and learners."""
    return reached_through(Variables(model).sources, texts)


def reached_over_time(model: Sections, texts: Iterable[str]) -> set[str]:
    """As `reached`, and through what only sums up other things: a further state, or a species that is just fed."""
    sources = {**Variables(model).sources, **{name: [state.ode] for name, state in model.states.items()}}
    reacting = {name for reaction in model.reactions for name in reaction.stoichiometry}
    observed = reached(model, [entry.value or name for name, entry in model.observe.items()])
    for name in model.species.keys() - reacting - observed:
        feeds = {key: feed.composition[name] for key, feed in model.feeds.items() if name in feed.composition}
        sources[name] = [*feeds, *feeds.values()]
    return reached_through(sources, texts)


def read_by(model: Sections) -> set[str]:
    """What the balances and the observations depend on."""
    places = Variables(model).expressions()
    return reached(model, [text for place, text in places if not place.startswith(("define:", "learn:"))])
