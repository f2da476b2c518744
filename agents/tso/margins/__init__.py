"""How far inside its limits the controller plans. Internal, like all of `tso`."""
