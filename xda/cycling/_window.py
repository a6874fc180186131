"""The last analysis, which travels among the hidden state while a filter may go back to it."""

from dataclasses import replace

from xda.filters import Particles

START = "the start"  # no name that a model's hidden state can have begins like this
_STEPS = f"{START}'s steps"
_HIDDEN = f"{START}: "

Start = tuple[Particles, int]  # and the steps that have been taken since


def packed(particles: Particles, start: Start | None) -> Particles:
    """The particles with their `start`, so that a restart or another worker gets it too."""
    if start is None:
        return particles
    members, steps = start
    hidden = {_HIDDEN + name: values for name, values in members.hidden.items()}
    hidden[START] = members.history
    hidden[_STEPS] = members.history.new_full((len(members.history),), steps).long()
    return replace(particles, hidden=particles.hidden | hidden)


def unpacked(particles: Particles) -> tuple[Particles, Start | None]:
    """The inverse of `packed`."""
    hidden = particles.hidden
    if START not in hidden:
        return particles, None
    earlier = {k.removeprefix(_HIDDEN): v for k, v in hidden.items() if k.startswith(_HIDDEN)}
    start = Particles(hidden[START], particles.log_weights, earlier), int(hidden[_STEPS][0])
    return replace(particles, hidden={k: v for k, v in hidden.items() if k.isidentifier()}), start
