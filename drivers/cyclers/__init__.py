"""Drivers that charge and discharge."""
