"""Devices that speak Modbus TCP. Only `client` and `emulator` need pymodbus."""
