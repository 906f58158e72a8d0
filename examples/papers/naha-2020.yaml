# yaml-language-server: $schema=../../protocols/protocol.schema.json
name: naha-2020
description: >
  Naha and others (Scientific Reports, 2020), as known from a second-hand summary: CC-CV cycles to
  4.4 V with a 0.2C probe cycle every 50. The lengths of the rests are assumed.
params:
  charge_rate: {default: 0.8C, description: The paper also tests 1C and 1.2C.}
  discharge_rate: {default: 1C, description: The paper also tests 1.2C.}
  temperature: {default: 25 degC, description: The paper also tests 45 degC.}
  probe_every: {default: 50 cycles, description: The paper also uses 125 cycles.}
  cycles: 1000
record: {every: 10 s}
steps:
  - chamber: {to: temperature, soak: 2 h}
  - &probe
    steps:
      - Charge at 0.2C to 4.4 V then hold until {cell.cutoff_current}
      - Rest for 10 minutes
      - do: Discharge at 0.2C until {cell.min_voltage}
        purpose: capacity
      - Rest for 10 minutes
  - repeat: cycles
    until: soh < 90%
    steps:
      - purpose: aging
        steps:
          - Charge at {charge_rate} to 4.4 V then hold until {cell.cutoff_current}
          - Rest for 10 minutes
          - Discharge at {discharge_rate} until {cell.min_voltage}
          - Rest for 10 minutes
      - <<: *probe
        every: probe_every
