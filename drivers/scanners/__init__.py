"""Drivers of scanners and relay switches."""
