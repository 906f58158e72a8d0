# The real lab's file. The tests never touch these addresses: they start simulators instead.
instruments:
  smu: {driver: keithley-2450, model: 2460, address: "192.0.2.10:5025"}
  oven: {driver: watlow-f4t, address: "192.0.2.11:502"}
  daq: {driver: keysight-34970a, address: COM3}

channels:
  ch1: {cycler: smu, chamber: oven, scanner: daq, thermocouple: 101}

cells:
  cell1: {type: INR18650-29E, channel: ch1}
