"""Drivers of impedance analysers."""
