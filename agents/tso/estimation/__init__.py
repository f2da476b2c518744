"""What the controller makes of a measurement. Internal, like all of `tso`."""
