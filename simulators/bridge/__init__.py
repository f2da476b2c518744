"""Equipment and programs outside the run, over ZeroMQ. docs/how-to/hardware.md describes the frames."""
