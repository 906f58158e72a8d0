# yaml-language-server: $schema=../protocol.schema.json
name: eis-soc
description: An impedance spectrum after a long rest at each state of charge.
params:
  socs: {default: "range(100%, 0%, 20%)", description: The states of charge.}
  highest: {default: 10 kHz, description: The first frequency.}
  lowest: {default: 10 mHz, description: The last frequency.}
  points_per_decade: {default: 8, description: The density of frequencies.}
  amplitude: {default: "min(50 mA, C/20, cell.max_charge_current / 2, cell.max_discharge_current / 2)", description: The RMS current.}
  rest: {default: 2 h, description: The rest before each spectrum.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  temperatures: {default: none, description: "The chamber's set-points; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 30 s, voltage: 5 mV}
steps:
  - sweep: {temperature: temperatures}
    steps:
      - use: full-charge
        with: {rate: charge_rate, temperature: temperature, soak: soak, rest: 1 min}
      - sweep: {soc: socs}
        steps:
          - Go to {soc} SOC
          - Rest for {rest}
          - eis: {from: highest, to: lowest, points_per_decade: points_per_decade, amplitude: amplitude}
