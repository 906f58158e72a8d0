"""The oven's side of the wire. The base class supplies the physics and the faults."""

from labctl.sim_instruments import ChamberSimulator, Connection


class SimulatedOven(ChamberSimulator):
    def answer_line(self, line: str, connection: Connection) -> str:
        match line.split():
            case ["ID?"]:
                return "ACME OVEN 1.2"
            case ["STATE?"]:
                degrees = f"{self.temperature():.1f},{self.setpoint_c:.1f}"
                return f"{degrees},{self.running:d},{self.alarm:d}"
            case ["SET", value] if value.removeprefix("-").replace(".", "", 1).isdecimal():
                self.steer(setpoint_c=float(value))
            case ["RUN", "0" | "1" as state]:
                self.steer(running=state == "1")
            case _:
                return "ERR"
        return "OK"
