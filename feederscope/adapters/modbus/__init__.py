"""Modbus: the register codec, addresses and the polling source."""
