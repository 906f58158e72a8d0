"""An imaginary oven. It takes lines on TCP port 4001, and answers each with one line.

ID?        ACME OVEN <firmware>
STATE?     <measured>,<set-point>,<1 if running>,<1 in alarm>, in degC
SET 25.0   OK, or ERR
RUN 1      OK; RUN 0 stops
"""
