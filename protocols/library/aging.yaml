# yaml-language-server: $schema=../protocol.schema.json
name: aging
description: Full cycles with regular check-ups, until a number of cycles or the end of life.
params:
  cycles: {default: 1000, description: "The most cycles, not counting check-ups."}
  end_soh: {default: 80%, description: "Stop when a check-up finds less of the rated capacity; none never does."}
  rate: {default: "min(0.5C, cell.max_charge_current, cell.max_discharge_current)", description: The current in both directions.}
  charge_rate: {default: rate, description: The charge current.}
  discharge_rate: {default: rate, description: The discharge current.}
  rest: {default: 30 min, description: The rest after each charge and discharge.}
  checkup_every: {default: 50 cycles, description: "Cycles or time between check-ups, such as 14 days."}
  checkup_rate: {default: "min(0.2C, cell.max_discharge_current)", description: A check-up's discharge current.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
  checkup_temperature: {default: temperature, description: The set-point during check-ups.}
record: {every: 10 s, voltage: 5 mV}
steps:
  - use: checkup
    with: &checkup
      rate: checkup_rate
      charge_rate: charge_rate
      rest: rest
      temperature: checkup_temperature
      soak: soak
  - &return
    if: checkup_temperature != temperature or checkup_temperature == none
    chamber: {to: temperature, soak: soak}
  - repeat: cycles
    until: soh < end_soh
    steps:
      - purpose: aging
        steps:
          - charge: charge_rate
            hold: cell.max_voltage
            until: min(cell.cutoff_current, charge_rate / 2)
          - Rest for {rest}
          - Discharge at {discharge_rate} until {cell.min_voltage}
          - Rest for {rest}
      - every: checkup_every
        steps:
          - use: checkup
            with: *checkup
          - *return
