"""The recursions that NumPy cannot vectorise. Import this module only where it is used."""

from numba import njit

from ..data import Floats, Integers


@njit(cache=True)
def relax(decay: Floats, drive: Floats, out: Floats) -> None:
    """out[k] = decay[k] out[k - 1] + drive[k], from zero."""
    state = 0.0
    for k in range(len(decay)):
        state = decay[k] * state + drive[k]
        out[k] = state


@njit(cache=True)
def relax_by_knot(
    decay: Floats, drive: Floats, left: Integers, share: Floats, slot: Integers, out: Floats
) -> None:
    """`relax` once per knot, each taking its share of the drive; row k goes to out[slot[k]].

    The last row of `out` is working space, and rows with a negative slot are not kept.
    """
    state = out[-1]
    for k in range(len(decay)):
        for knot in range(len(state)):
            # Flushed to zero, since arithmetic on denormal numbers is very slow.
            state[knot] = state[knot] * decay[k] if abs(state[knot]) > 1e-30 else 0.0
        state[left[k]] += drive[k] * (1.0 - share[k])
        state[left[k] + 1] += drive[k] * share[k]
        if slot[k] >= 0:
            for knot in range(len(state)):
                out[slot[k], knot] = state[knot]


@njit(cache=True)
def play(change: Floats, start: float, out: Floats) -> None:
    """The running sum of `change`, held within -1 and 1."""
    state = start
    for k in range(len(change)):
        state = min(1.0, max(-1.0, state + change[k]))
        out[k] = state
