import math

import pytest

from labctl.drivers import InstrumentError, LinkError, ScanInput
from tests.drivers.benches import station
from tests.drivers.conversation import Conversation

INPUTS = [ScanInput("110", "temperature"), ScanInput("101", "voltage")]


def scanner():
    wire = Conversation(
        {
            "*IDN?": "HEWLETT-PACKARD,34970A,0,13-2-2",
            "SYST:ERR?": '+0,"No error"',
            "READ?": "+3.71234000E+00,101,+2.12340000E+01,110",
            "ROUT:DONE?": ["1", "0", "1"],
            "SYST:CTYP? 100": "HEWLETT-PACKARD,34901A,0,2.3",
            "SYST:CTYP? 200": "HEWLETT-PACKARD,34903A,0,2.3",
            "ROUT:CLOS? (@201,202)": ["0,0", "0,1"],
        }
    )
    driver = wire.attach("keysight-34970a")
    driver.connect()
    assert wire.said() == ["*IDN?", "ROUT:DONE?"]
    return wire, driver


def test_the_scan_list_comes_last_and_is_sent_once():
    wire, driver = scanner()
    assert driver.scan(INPUTS) == driver.scan(INPUTS) == [21.234, 3.71234]
    assert wire.said() == [
        *("ABOR", "*CLS", "SYST:CTYP? 100", "CONF:VOLT:DC 10,(@101)", "VOLT:DC:NPLC 1,(@101)"),
        *("INP:IMP:AUTO ON,(@101)", "CONF:TEMP TC,K,(@110)", "UNIT:TEMP C,(@110)"),
        *("TEMP:TRAN:TC:RJUN:TYPE INT,(@110)", "TEMP:TRAN:TC:CHEC ON,(@110)"),
        *("FORM:READ:UNIT OFF", "FORM:READ:TIME OFF", "FORM:READ:ALAR OFF", "FORM:READ:CHAN ON"),
        *("TRIG:SOUR IMM", "TRIG:COUNT 1", "ROUT:SCAN (@101,110)", "READ?", "READ?"),
    ]


def test_values_of_other_channels_are_refused():
    wire, driver = scanner()
    wire.answers["READ?"] = "+3.71234000E+00,101,+2.12340000E+01,111"
    with pytest.raises(LinkError, match="not the channels"):
        driver.scan(INPUTS)


def test_a_multiplexer_that_would_short_series_cells_is_refused():
    wire, driver = scanner()
    wire.answers["SYST:CTYP? 100"] = "HEWLETT-PACKARD,34908A,0,2.3"
    with pytest.raises(InstrumentError, match="common low"):
        driver.scan(INPUTS)


def test_relays_are_confirmed_open_before_one_closes():
    wire, driver = scanner()
    driver.select("202", ["201", "202"])
    assert wire.said() == [
        *("SYST:CTYP? 200", "*CLS", "ROUT:OPEN (@201,202)", "ROUT:DONE?", "ROUT:DONE?"),
        *("ROUT:CLOS? (@201,202)", "ROUT:CLOS (@202)", "ROUT:DONE?", "ROUT:CLOS? (@201,202)"),
    ]


def test_nothing_closes_beside_a_stuck_relay():
    wire, driver = scanner()
    wire.answers["ROUT:CLOS? (@201,202)"] = "1,0"
    with pytest.raises(InstrumentError, match="201"):
        driver.select("202", ["201", "202"])
    assert "ROUT:CLOS (@202)" not in wire.said()


def test_a_cell_tap_is_never_closed_by_hand():
    wire, driver = scanner()
    with pytest.raises(InstrumentError, match="not a 34903A"):
        driver.select("101", ["101", "102"])
    assert wire.said() == ["SYST:CTYP? 100"]


def test_a_broken_thermocouple_is_no_value():
    with station("keysight-34970a") as it:
        it.inject("open-thermocouple")
        temperature_c, voltage_v = it.connected().scan(INPUTS)
    assert math.isnan(temperature_c) and 3 < voltage_v < 4.2
