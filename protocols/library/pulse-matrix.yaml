# yaml-language-server: $schema=../protocol.schema.json
name: pulse-matrix
description: Discharge pulses with rests, over every combination of temperature, SOC and rate.
params:
  socs: {default: "[80%, 50%, 30%]", description: The states of charge.}
  top_rate: {default: "min(2C, cell.max_discharge_current)", description: The highest of the default rates.}
  rates: {default: "[top_rate / 4, top_rate / 2, top_rate]", description: The pulses' currents.}
  pulse: {default: 10 s, description: The length of each pulse.}
  period: {default: 0.5 s, description: The recording period around pulses.}
  relax: {default: 10 min, description: The rest after each pulse.}
  rest: {default: 1 h, description: The rest at each SOC.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  temperatures: {default: none, description: "The chamber's set-points; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 10 s, voltage: 2 mV}
steps:
  - sweep: {temperature: temperatures}
    steps:
      - use: full-charge
        with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
      - sweep: {soc: socs}
        steps:
          - Go to {soc} SOC
          - Rest for {rest}
          - sweep: {rate: rates}
            purpose: pulse
            record: {every: period, voltage: 1 mV}
            steps:
              - Discharge at {rate} for {pulse} or until {cell.min_voltage}
              - Rest for {relax}
