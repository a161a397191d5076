"""The events behind a result, which itself keeps only their sentences."""

from pymc_is.core._events import EventKind, History

_BY_TEXT = {}


def remembering(rendered):
    """Wrap `History.rendered`, so that the events can be found again by their text."""

    def wrapped(history: History):
        text = rendered(history)
        _BY_TEXT[text] = list(history.events)
        return text

    return wrapped


def events(fit, kind=None):
    """The events of a result, or those of one kind."""
    found = _BY_TEXT.get(fit["evidence"].attrs.get("history"), [])
    return [event for event in found if kind in (None, event.kind)]


def routes(fit):
    """The names of the routes that were taken, in order."""
    return [event.route for event in events(fit, EventKind.ROUTE_TAKEN)]


def integrals(fit):
    """The method of each integral over latent variables that was made ready."""
    return [event.figures["method"] for event in events(fit, EventKind.INTEGRATED)]
