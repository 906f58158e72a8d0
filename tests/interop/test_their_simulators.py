"""Our drivers talk to other people's simulators, which check syntax and framing."""

import contextlib
import re
import socket
import socketserver
import threading
import time

import pytest

from labctl.drivers import Drive, InstrumentError, SweepPlan, create
from labctl.drivers.errors import UnreachableError
from tests.drivers.benches import CELL_PROTECTION, VirtualClock, station

HOST = "127.0.0.1"


@contextlib.contextmanager
def served(answer):
    """The labmcp simulators have no socket of their own."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            for line in self.rfile:
                reply = answer(line.decode().rstrip("\r\n"))
                for each in [reply] if isinstance(reply, str) else reply or ():
                    self.wfile.write(each.encode() + b"\n")

    with socketserver.ThreadingTCPServer((HOST, 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"{HOST}:{server.server_address[1]}"
        finally:
            server.shutdown()


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def connect_when_up(driver):
    for _ in range(100):
        with contextlib.suppress(UnreachableError):
            return driver.connect()
        time.sleep(0.05)
    return driver.connect()


class Cell:
    """3.7 V behind 50 milliohm."""

    def current(self, voltage_v):
        return (voltage_v - 3.7) / 0.05

    def voltage(self, current_a):
        return 3.7 + 0.05 * current_a


@pytest.mark.parametrize("model", ["2400", "2450"])
def test_labmcp_keithley(model):
    from labmcp_keithley_smu import simulator

    core = simulator.SMUCore(Cell(), 210, 1.05)
    peer = getattr(simulator, f"Keithley{model}Simulator")(core)

    def answer(line):
        # It knows neither the off state nor a fixed measuring range. All else is its own.
        if re.search(r"SMOD|SENS:VOLT:RANG ", line):
            return "HIMP" if line.endswith("?") else None
        return peer.handle(line)

    with served(answer) as address:
        driver = create(f"keithley-{model}", address, {}, VirtualClock())
        driver.connect()
        channel = driver.channel()
        channel.arm(CELL_PROTECTION)
        for drive, current_a, bound in (
            (Drive("rest"), 0, False),
            (Drive("current", 0.5, 4.2), 0.5, False),
            (Drive("current", -1, 2.5), -1, False),
            (Drive("voltage", 1, 3.71), 0.2, True),
        ):
            channel.begin(drive)
            live = channel.poll().live
            assert live.current_a == pytest.approx(current_a, abs=1e-3)
            assert live.voltage_v == pytest.approx(Cell().voltage(current_a), abs=1e-3)
            assert live.voltage_bound == bound
        assert core.remote_sense
        core.output = False
        assert channel.poll().state == "off"
        channel.off()
        driver.close()


def test_labmcp_rigol_supply():
    """Nobody else simulates the load, so that half is ours."""
    from labmcp_bench_psu.simulator import make_simulator

    peer = make_simulator("rigol")

    def answer(line):
        return "OFF" if ":TRAC?" in line else peer.handle(line)  # it has no tracking

    with served(answer) as address, station("rigol-dp800-dl3000") as it:
        it.address = address
        channel = it.connected().channel()
        channel.arm(CELL_PROTECTION)
        channel.begin(Drive("current", 0.01, 4.2))  # into its resistor
        assert channel.poll().live.current_a == pytest.approx(0.01, abs=0.002)
        assert peer.handle(":OUTP:OVP? CH1") == peer.handle(":OUTP? CH1") == "ON"
        channel.begin(Drive("current", -0.5, 2.5))
        assert peer.handle(":OUTP? CH1") == "OFF"
        channel.off()


def test_labmcp_palmsens():
    """It is an EmStat Pico without EIS: good for identity, abort, cell_off and a refusal."""
    from labmcp_palmsens.simulator import MethodScriptSimulator

    peer = MethodScriptSimulator(speed=1e9)

    def answer(line):
        reply = peer.handle(line)
        time.sleep(0.001)
        lines = [*([reply] if isinstance(reply, str) else reply or ()), *peer.poll()]
        return [each.replace("espico", disguise) for each in lines]

    with served(answer) as address:
        driver = create("palmsens", address, {}, VirtualClock())
        disguise = "espico"
        with pytest.raises(InstrumentError, match="espico"):
            driver.connect()
        disguise = "es4_hr"
        driver.connect()
        peer.cell_powered = True
        driver.off()
        assert not peer.cell_powered
        with pytest.raises(InstrumentError, match="refused the script"):
            driver.begin(SweepPlan(1000, 1, 4, 0.05, 4.2))
        driver.off()
        driver.close()


class Prompter(VirtualClock):
    """The spoofers' commands change no state, so that is done here when the driver waits."""

    then = None

    def sleep(self, seconds):
        super().sleep(seconds)
        if self.then:
            self.then()


def test_the_arbin_spoofer():
    from pyctiarbin.arbinspoofer import ArbinSpoofer

    port, clock = free_port(), Prompter()
    spoofer = ArbinSpoofer({"ip": HOST, "port": port, "num_channels": 4})
    spoofer.start()
    driver = create("arbin-cti", f"{HOST}:{port}", {}, clock)
    try:
        assert "4 channels" in connect_when_up(driver)
        channel = driver.channel("3")
        channel.arm(CELL_PROTECTION)
        running = {"status": 3, "testname": "labctl", "test_time_s": 12.5, "step_time_s": 2.5}
        running |= {"voltage_v": 3.65, "current_a": -1.25}
        clock.then = lambda: spoofer.update_channel_status(2, running)
        channel.begin(Drive("schedule", schedule="ageing.sdx"))
        [row] = channel.poll().logged
        assert (row.voltage_v, row.current_a, row.elapsed_s) == (3.65, -1.25, 12.5)
        assert not driver.channel("2").is_on()
        clock.then = lambda: spoofer.update_channel_status(2, {"status": 0})
        channel.off()
        assert not channel.is_on()
    finally:
        driver.close()
        spoofer.stop()


def test_the_maccor_spoofer():
    from pymacnet.maccorspoofer import MaccorSpoofer

    json_port, binary_port, clock = free_port(), free_port(), Prompter()
    spoofer = MaccorSpoofer(
        {"server_ip": HOST, "json_port": json_port, "tcp_port": binary_port, "num_channels": 4}
    )
    spoofer.start()
    options = {"binary_address": f"{HOST}:{binary_port}", "binary_first_channel": 0}
    driver = create("maccor-macnet", f"{HOST}:{json_port}", options, clock)
    try:
        assert "4 channels" in connect_when_up(driver)
        channel = driver.channel("3")
        channel.arm(CELL_PROTECTION)
        running = {"Stat": 2, "Voltage": 3.65, "Current": 0.5}
        clock.then = lambda: spoofer.update_channel_status(2, running)
        channel.begin(Drive("current", 0.5, 4.2))
        channel.begin(Drive("current", -0.5, 2.5))
        live = channel.poll().live
        assert (live.voltage_v, live.current_a) == (3.65, -0.5)
        assert not driver.channel("2").is_on()
        channel.begin(Drive("rest"))
        clock.then = lambda: spoofer.update_channel_status(2, {"Stat": 0})
        channel.off()
        assert not channel.is_on()
    finally:
        driver.close()
        spoofer.stop()
