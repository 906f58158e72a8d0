"""How a driver says that something went wrong."""


class DriverError(Exception):
    """Any failure of an instrument or of its link."""


class LinkError(DriverError):
    """No trustworthy reply. The link has been closed, and `connect` is the way back."""


class InstrumentError(DriverError):
    """The instrument answered, but refused, or is not what or as it should be."""


class ConfigurationError(DriverError):
    """An unknown driver, or an address or option that cannot be right."""
