"""A bench in virtual time, and a bare socket to talk to it: no driver is involved."""

import socket

from labctl.sim_instruments import BatterySpec, Bench, BenchSpec, FaultSpec, InstrumentSpec, Wire

PATIENCE_S = 20


class Line:
    def __init__(self, address, ending=b"\n"):
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), timeout=PATIENCE_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.ending = ending
        self.unread = b""

    def write(self, *lines):
        self.socket.sendall(b"".join(line.encode("latin-1") + self.ending for line in lines))

    def _more(self):
        data = self.socket.recv(65536)
        if not data:
            raise ConnectionResetError
        self.unread += data

    def read(self):
        while self.ending not in self.unread:
            self._more()
        line, _, self.unread = self.unread.partition(self.ending)
        return line.decode("latin-1")

    def take(self, count):
        while len(self.unread) < count:
            self._more()
        data, self.unread = self.unread[:count], self.unread[count:]
        return data

    def ask(self, *lines):
        self.write(*lines)
        return self.read()

    def numbers(self, line):
        return [float(field.split()[0]) for field in self.ask(line).replace(";", ",").split(",")]

    def error(self, *lines):
        """The code of the first error that these SCPI messages cause."""
        return int(self.ask(*lines, ":SYST:ERR?").split(",")[0])

    def set(self, *lines):
        for line in lines:
            assert self.error(line) == 0, line


class Rig:
    def __init__(self, instruments, batteries=None, faults=(), seed=0):
        self.time_s = 1000.0  # a clock need not start at zero
        batteries = batteries or {"cell": BatterySpec("INR18650-29E")}
        self.bench = Bench(BenchSpec(batteries, instruments, faults, seed), lambda: self.time_s)
        self.bench.start()
        self._lines = []

    def close(self):
        for line in self._lines:
            line.socket.close()
        self.bench.stop()

    def line(self, name="it", ending=b"\n"):
        self._lines.append(Line(self.bench.addresses[name], ending))
        return self._lines[-1]

    def wait(self, seconds):
        self.time_s += seconds
        self.bench.tick()

    def inject(self, target, kind, for_s=None, **settings):
        self.bench.inject(FaultSpec(target, kind, for_s=for_s, settings=settings))

    @property
    def cell(self):
        return self.bench.truth("cell")

    @property
    def on(self):
        return self.bench.output_on("it")


def wired(kind, **options):
    return InstrumentSpec(kind, {"": Wire("cell")}, options)


def charge(line, amperes=1.0, volts=4.1):
    """Start a Keithley 2400, which then reads as V, A."""
    line.set(":OUTP:SMOD HIMP", ":SYST:RSEN 1", ':SENS:FUNC "VOLT","CURR"', ":FORM:ELEM VOLT,CURR")
    line.set(f":SOUR:VOLT {volts}", f":SENS:CURR:PROT {amperes}", ":OUTP ON")
    return line
