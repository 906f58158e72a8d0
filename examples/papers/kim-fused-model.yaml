# yaml-language-server: $schema=../../protocols/protocol.schema.json
name: kim-fused-model
description: >
  Kim, Lee, An, Yang and Kim (Chungnam National University): DC pulses and impedance from 10 kHz to
  10 mHz at every 5% SOC for the three models, then 0.3C cycles watched for a fault.
  The rests, the pulses' rate and the amplitude are assumed.
params:
  cycles: 300
on_finding: pause
steps:
  - use: ocv-pulse
    with: {step: 5%, rate: 0.3C, charge_rate: 0.3C}
  - use: eis-soc
    with:
      socs: range(100%, 0%, 5%)
      highest: 10 kHz
      lowest: 10 mHz
      charge_rate: 0.3C
  - repeat: cycles
    purpose: aging
    steps:
      - Charge at 0.3C to {cell.max_voltage} then hold until {cell.cutoff_current}
      - Rest for 1 hour
      - Discharge at 0.3C until {cell.min_voltage}
      - Rest for 1 hour
