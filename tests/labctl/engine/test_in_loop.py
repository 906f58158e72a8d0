"""A crowded lab's calls are made in the loop, and hold it up no more than a thread's would."""

import asyncio
import threading
from contextlib import closing, contextmanager
from functools import partial

import pytest

from labctl.control.engine.equipment import in_loop
from labctl.control.engine.equipment.in_loop import LoopCalls
from labctl.control.engine.equipment.worker import InstrumentWorker
from labctl.control.engine.loop import run_on
from labctl.core.clock import RealClock, ScaledClock
from labctl.core.links import Link
from labctl.drivers import Drive, LinkError
from labctl.drivers.registry import BUILT_IN, driver_type
from tests.drivers.benches import CELL_PROTECTION, station

CYCLERS = [name for name in BUILT_IN if driver_type(name).role == "cycler"]
WITHOUT_THREAD = [name for name in CYCLERS if name.startswith(("keithley", "keysight", "rigol"))]


@contextmanager
def working(it, clock=None, **options):
    clock, driver = clock or RealClock(), it.driver(**options)
    link = Link("it", it.name, it.address, {})
    with closing(InstrumentWorker(link, driver, clock, LoopCalls(clock.speed))) as worker:
        yield worker, driver.channel()


async def is_made_in_the_loop(worker):
    return await worker.call(threading.get_ident) == threading.get_ident()


def deaf_for_some_turns(it):
    """Only a loop that goes on turning gets a reply."""

    async def hear_again():
        for _ in range(20):
            await asyncio.sleep(0)
        it.bench._lock.release()

    it.bench._lock.acquire()
    return asyncio.create_task(hear_again())


@pytest.mark.parametrize("name", CYCLERS)
def test_only_a_connected_driver_that_never_sleeps_is_called_in_the_loop(name):
    async def main():
        return [await is_made_in_the_loop(worker) for _ in range(2)]

    with station(name) as it, working(it) as (worker, _):
        assert run_on(RealClock(), main()) == [False, name in WITHOUT_THREAD]


def test_a_serial_port_keeps_its_thread():
    async def main():
        return [await is_made_in_the_loop(worker) for _ in range(2)]

    with station("keithley-2400", serial=True) as it, working(it) as (worker, _):
        assert run_on(RealClock(), main()) == [False, False]


@pytest.mark.parametrize("name", WITHOUT_THREAD)
def test_the_loop_goes_on_during_every_call_of_a_step(name, monkeypatch):
    async def call(action):
        hearing = deaf_for_some_turns(it)
        value = await worker.call(action)
        await hearing
        assert await is_made_in_the_loop(worker)
        return value

    async def main():
        await worker.call(channel.is_on)
        with monkeypatch.context() as patch:
            patch.setattr(it.clock, "sleep", pytest.fail)
            patch.setattr("time.sleep", pytest.fail)
            await call(partial(channel.arm, it.rig.protection))
            await call(partial(channel.begin, Drive("current", -0.5, it.truth().voltage_v - 1)))
        it.clock.sleep(2)
        assert (await call(channel.poll)).live.current_a == pytest.approx(-0.5, abs=0.02)
        await call(channel.off)

    with station(name) as it, working(it) as (worker, channel):
        run_on(RealClock(), main())
        assert it.truth().current_a == 0


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_switching_off_waits_for_the_call_under_way_even_if_nobody_else_does(is_cancelled):
    async def main():
        await worker.call(partial(channel.arm, CELL_PROTECTION))
        it.bench._lock.acquire()
        beginning = asyncio.create_task(
            worker.call(partial(channel.begin, Drive("current", -1, 3)))
        )
        await asyncio.sleep(0)
        if is_cancelled:
            beginning.cancel()
            await asyncio.wait([beginning])
        off = asyncio.create_task(worker.call(channel.off, anyway=True))
        await asyncio.sleep(0.02)
        it.bench._lock.release()
        await off
        assert worker.state == "ok" and beginning.done()

    with station("keithley-2450") as it, working(it) as (worker, channel):
        run_on(RealClock(), main())
        it.clock.sleep(1)
        assert it.truth().min_current_a == pytest.approx(-1) and not it.bench.output_on("it")


@pytest.mark.parametrize("fault", ["missing-reply", "garbled-reply", "dropped-connection"])
def test_a_lost_link_is_opened_again_by_the_thread(fault):
    async def main():
        await worker.call(channel.is_on)
        it.inject(fault, **({} if fault == "dropped-connection" else {"count": 1}))
        with pytest.raises(LinkError):
            await worker.call(channel.is_on)
        assert worker.state == "lost"
        return [await is_made_in_the_loop(worker) for _ in range(2)]

    with station("keithley-2450") as it, working(it, timeout_s=0.5) as (worker, channel):
        assert run_on(RealClock(), main()) == [False, True]


def test_a_timeout_is_by_the_wall_however_fast_simulated_time_runs():
    async def main():
        await worker.call(channel.is_on)
        it.inject("late-reply", count=1, delay_s=0.02)  # 20 s of the clock's, and it waits for 10
        return await worker.call(channel.is_on)

    clock = ScaledClock.starting_now(1000)
    with station("keithley-2450") as it, working(it, clock) as (worker, channel):
        assert run_on(clock, main()) is False


def test_calls_beyond_what_the_loop_can_watch_go_to_their_threads(monkeypatch):
    async def main():
        await asyncio.gather(one.call(channel.is_on), other.call(threading.get_ident))
        with it.bench._lock:
            waiting = asyncio.create_task(one.call(channel.is_on))
            await asyncio.sleep(0)
            assert not await is_made_in_the_loop(other)
        await waiting
        assert await is_made_in_the_loop(other)

    monkeypatch.setattr(in_loop, "_MOST_CALLS", 1)
    with (
        station("keithley-2450") as it,
        station("keithley-2450") as another,
        working(it) as (one, channel),
        working(another) as (other, _),
    ):
        other._loop_calls = one._loop_calls
        run_on(RealClock(), main())
