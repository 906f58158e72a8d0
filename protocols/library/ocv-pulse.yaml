# yaml-language-server: $schema=../protocol.schema.json
name: ocv-pulse
description: Open-circuit voltage and circuit parameters from equal discharges with long rests, from full to empty.
params:
  step: {default: 10%, description: "The charge that each discharge takes, as a share of the rated capacity."}
  rate: {default: "min(0.5C, cell.max_discharge_current)", description: The discharge current.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  rest: {default: 1 h, description: The rest after each discharge.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 10 s, voltage: 1 mV}
steps:
  - use: full-charge
    with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
  # A cell that holds less than its rating is empty early; one that holds more needs the last step.
  - repeat: round(100% / step)
    until: soc < 0.1%
    purpose: ocv
    steps:
      - Discharge at {rate} until {step * cell.capacity} or until {cell.min_voltage}
      - Rest for {rest}
  - purpose: ocv
    steps:
      - Discharge at {rate} until {cell.min_voltage}
      - Rest for {rest}
