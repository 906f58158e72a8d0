"""What is worked out for many windows or curves at once is what each would give alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from labctl.analysis.ic import Charge, peaks, placing, regression
from labctl.analysis.ic.readings import ChargeStack, Readings, WindowFeatures


def charges(random, count):
    found = []
    for _ in range(count):
        held = np.linspace(0, random.uniform(0.5, 1), random.integers(80, 200))
        voltage = (
            random.uniform(3.3, 3.5) + 0.7 * held + 0.02 * np.sin(random.uniform(8, 12) * held)
        )
        found.append(Charge(held, voltage, 1.0, 25 + held**2 if random.random() < 0.7 else None))
    return found


@pytest.mark.parametrize("kind", ["ic", "peak", "rise", "differences"])
def test_windows_of_unlike_sizes_read_what_each_does_alone(kind):
    random = np.random.default_rng(0)
    stack = ChargeStack(charges(random, 12), np.ones(12))
    windows = [
        WindowFeatures(
            kind=kind,
            start_v=(start_v := random.uniform(3.4, 3.7)),
            end_v=start_v + random.uniform(0.05, 0.3),
            points=random.choice([2, 6, 10, 20]),
            span=random.uniform(0.1, 0.4),
            temperature=random.random() < 0.3,
            warming=random.random() < 0.3,
        )
        for _ in range(20)
    ]
    readings = Readings(windows)
    features = readings.measure(stack)
    assert 0.2 < np.isfinite(features).all(axis=2).mean() < 0.9
    for window, own, columns in zip(windows, features, readings.columns, strict=True):
        assert columns.sum() == window.size
        assert_allclose(own[:, columns], window.measure(stack), atol=1e-7)


@pytest.mark.parametrize(("examples", "size"), [(8, 1), (30, 4), (48, 3), (90, 6)])
def test_an_example_that_a_window_misses_is_as_if_it_were_not_there(examples, size):
    random = np.random.default_rng(examples)
    features = random.normal(size=(5, examples, size))
    target = 0.9 + 0.05 * np.tanh(features.sum(axis=(0, 2)) / 4) + 0.3 * (np.arange(examples) == 3)
    importance = random.uniform(0.1, 1, examples)
    foldings = np.array([np.arange(examples) % 3, np.arange(examples) * 2 // examples])
    seen = random.random((5, examples)) > np.linspace(0, 0.3, 5)[:, None]
    seen[1] = foldings[1] == 0  # it knows only one of two cells
    features[~seen, 0] = np.nan
    scale, penalties = random.uniform(1, 2, (5, size)), (1e-4, 1e-2)
    together = regression.fit_regressions(features, scale, target, foldings, importance, penalties)
    for at, own in enumerate(seen):
        given = features[None, at, own], scale[None, at], target[own], foldings[:, own]
        alone = regression.fit_regressions(*given, importance[own], penalties)[0]
        assert together[at].error == pytest.approx(alone.error)
        both = regression.Regressions(
            [together[at].regression, alone.regression], np.ones((2, size), bool)
        )
        for one, other in both.predict(random.normal(size=(1, 9, size))):
            assert_allclose(one, other, atol=1e-8)


def test_one_factor_gives_the_ridge_fit_of_every_width():
    random = np.random.default_rng(0)
    columns = random.normal(size=(3, 4, 30, 9))
    grams, prior = columns.mT @ columns, np.eye(8) * random.uniform(1, 9, (3, 1, 8))
    fits = regression._ridge_fits(grams, prior, (0.1, 2.0), (3, 8)).reshape(3, 2, 2, 4, 8)
    for window, wide, stiff, fold in np.ndindex(3, 2, 2, 4):
        width, gram = (3, 8)[wide], grams[window, fold]
        system = (gram[:8, :8] + (0.1, 2.0)[stiff] * prior[window])[:width, :width]
        expected = np.pad(np.linalg.solve(system, gram[:width, 8]), (0, 8 - width))
        assert_allclose(fits[window, wide, stiff, fold], expected, atol=1e-12)


def test_sliding_gives_the_least_squares_fit_at_each_starting_point():
    random = np.random.default_rng(1)
    curves = [placing.sampled(charge, 1.0) for charge in charges(random, 4)]
    table, rows = placing._Table.of(curves), placing._padded(curves)
    parts = [curves[0][10:26] + 0.03, curves[1] - 0.05, curves[2][40:]]
    for part, slider in zip(parts, placing._sliders(table, parts), strict=True):
        offsets, squares = placing._slide(table, slider)
        slope = np.gradient(part, placing.STEP)
        weight = (1 + (slope / placing._STEEP_V) ** 2) ** -2.0
        weight, along = weight / weight.sum(), placing.STEP * np.arange(len(part))
        basis = np.array([slope, slope * (along - weight @ along), np.ones(len(part))])
        system = np.vstack([(basis * np.sqrt(weight)).T, np.sqrt(placing._STIFFNESS)])
        for row, start in random.permutation(np.argwhere(np.isfinite(squares)))[:20]:
            apart = (part - rows[row, start : start + len(part)]) * np.sqrt(weight)
            fitted, [left] = np.linalg.lstsq(system, np.append(apart, [0, 0, 0]))[:2]
            assert offsets[row, start] == pytest.approx(fitted[2], abs=1e-10)
            assert squares[row, start] == pytest.approx(left + placing._LEAST_MISFIT_V**2)


def test_a_few_peaks_are_shared_out_as_scipy_does_it(monkeypatch):
    random = np.random.default_rng(0)
    shapes = random.integers(0, 5, (200, 2))
    cases = [(random.uniform(-0.4, 2, shape), random.random(shape) < 0.5) for shape in shapes]
    tried = [peaks._owners(*case) for case in cases]
    monkeypatch.setattr(peaks, "_MOST_TRIED", 0)
    assert tried == [peaks._owners(*case) for case in cases]
