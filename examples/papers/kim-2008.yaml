# yaml-language-server: $schema=../../protocols/protocol.schema.json
name: kim-2008
description: >
  Kim, Heo and Kang (2008): charge and discharge pulses for recursive least squares, from 1 to 10C,
  30 to 80% SOC and -20 to 25 degC. It needs a hybrid-vehicle pack that may be charged in the cold.
  The grid inside those ranges and the pulses' timing are assumed.
params:
  temperatures: [25 degC, 10 degC, 0 degC, -10 degC, -20 degC]
  socs: range(80%, 30%, 10%)
  rates: [1C, 3C, 5C, 10C]
record: {every: 1 s}
steps:
  - use: full-charge
    with: {temperature: 25 degC}
  - sweep: {temperature: temperatures}
    steps:
      - chamber: {to: temperature, soak: 4 h}
      - sweep: {soc: socs, rate: rates}
        steps:
          - Go to {soc} SOC at 1C
          - Rest for 30 minutes
          - repeat: 5
            purpose: pulse
            steps:
              - Discharge at {rate} for 10 s or until {cell.min_voltage}
              - Rest for 40 s
              - Charge at {rate} for 10 s or until {cell.max_voltage}
              - Rest for 40 s
