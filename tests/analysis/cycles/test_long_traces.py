"""The shortcuts that make a long trace quick change no answer."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from labctl.analysis import Trace
from labctl.analysis.cycles import find_steps, integrate, integration, summarize, survey
from labctl.analysis.cycles.numbering import half_cycles

SEEDS = range(120)


def rough_trace(seed):
    """Steps of any length and current, with gaps, missing readings and counters that misbehave."""
    random = np.random.default_rng(seed)
    lengths = random.integers(1, random.choice([2, 5, 60]), random.choice([1, 2, 3, 12, 30]))
    step = np.repeat(np.arange(len(lengths)), lengths)
    count = len(step)

    def rarely(chance):
        return (random.random(count) < 0.03) & (random.random() < chance)

    current = random.choice([0, 0.1, 0.2, 0.5, 1, 2, -0.1, -0.2, -1, -2], len(lengths))[step]
    decay = random.choice([1, 1, 1, 0.9], len(lengths))[step]
    current *= decay ** (np.arange(count) - (np.cumsum(lengths) - lengths)[step])
    current += random.normal(0, random.choice([0, 1e-4, 0.02]), count)
    interval = random.choice([0.5, 10, 30, 90], len(lengths))[step] * ~rarely(0.3)
    charge = np.cumsum(current * interval) / 3600
    held = np.cumsum(current * interval * (decay == 1)) / 3600
    voltage = 3.6 + 0.5 * held / (np.ptp(held) or 1)
    counter = charge * random.choice([1, 1, 1, 1, 0.12, 0.08, 0])
    for row in np.flatnonzero(rarely(0.3)):
        counter[row:] -= counter[row] * random.choice([1, 30])
    counter = counter.round(random.choice([12, 12, 3]))
    for readings in (current, voltage, counter):
        readings[rarely(0.2)] = np.nan
    optional = {
        "step": step,
        "cycle": step // 3,
        "net_charge_ah": counter,
        "net_energy_wh": 3.7 * counter,
        "gap_before": rarely(1),
    }
    given = {name: column for name, column in optional.items() if random.random() < 0.6}
    return Trace(np.cumsum(interval + 20_000 * rarely(0.4)), current, voltage, **given)


def answers(trace):
    summary = summarize(trace)
    return vars(integrate(trace)), vars(summary.halves), summary.steps, summary.cycles


@pytest.mark.parametrize("block_rows", [2, 7])
def test_the_size_of_a_block_does_not_matter(block_rows, monkeypatch):
    traces = [rough_trace(seed) for seed in SEEDS[::4]]
    whole = list(map(answers, traces))
    monkeypatch.setattr(survey, "_BLOCK_ROWS", block_rows)
    np.testing.assert_equal(list(map(answers, traces)), whole)


def test_a_counter_that_passes_the_quick_test_passes_the_full_one(monkeypatch):
    quick, verdicts = integration._is_plainly_sound, []
    traces = [rough_trace(seed) for seed in range(400)]
    trusting = [vars(integrate(trace)) for trace in traces]
    monkeypatch.setattr(integration, "_is_plainly_sound", lambda *of: verdicts.append(quick(*of)))
    np.testing.assert_equal([vars(integrate(trace)) for trace in traces], trusting)
    assert 0.2 < np.mean(verdicts) < 0.8


def test_every_halving_doubling_and_reversal_is_a_jump():
    levels = [0, 1, 1.9, 1.995, 2, 2.001, 3, 4, 1e-9, 0.1, 0.2]
    random = np.random.default_rng(0)
    current = random.choice(levels, 5000) * random.choice([1, -1], 5000)
    old, new = np.abs(current[:-1]), np.abs(current[1:])
    jumps = (current[1:] * current[:-1] < 0) | (new > 2 * old) | (old > 2 * new)
    found = np.zeros(5000, bool)
    found[integration._jumps(survey.surveyed(Trace(current, current, current)))] = True
    exactly = (new == 2 * old) | (old == 2 * new)  # rounding decides these
    assert np.array_equal(found[1:][~exactly], jumps[~exactly])
    assert not found[1:][(old == 0) & (new == 0)].any()


def test_steps_and_half_cycles_hold_what_their_rows_do():
    for trace in map(rough_trace, SEEDS):
        flow, summary = integrate(trace), summarize(trace)
        for step, rows in zip(
            summary.steps, np.split(np.arange(len(trace)), summary.step_starts[1:]), strict=True
        ):
            ah, wh = flow.charge_ah[rows], flow.energy_wh[rows]
            assert step.charge_ah == approx(ah[ah > 0].sum())
            assert step.discharge_ah == approx(-ah[ah < 0].sum())
            assert step.charge_wh - step.discharge_wh == approx(wh.sum(), nan_ok=True)
        for name, alone in vars(half_cycles(trace, flow)).items():
            np.testing.assert_allclose(getattr(summary.halves, name), alone, atol=1e-12)


def test_nothing_is_remembered_of_a_trace_that_is_changed_afterwards():
    time = np.arange(10.0)
    trace = Trace(time, np.ones(10), 3 + time / 10, step=np.zeros(10, int))
    assert len(find_steps(trace)) == len(summarize(trace).steps) == 1
    trace.step[5:], trace.current_a[3] = 1, np.nan
    assert len(find_steps(trace)) == 2
    assert summarize(trace).charge_ah == approx([9 / 3600])
    assert len(find_steps(replace(survey.surveyed(trace), step=None))) == 1
