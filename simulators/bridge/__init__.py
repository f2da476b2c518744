"""Equipment and programs outside the run, over ZeroMQ. docs/hardware.md describes the frames."""
