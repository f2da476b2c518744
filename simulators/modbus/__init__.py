"""Devices that speak Modbus TCP. All but `settings` need the extra `modbus`."""
