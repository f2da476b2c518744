"""When a controller is asked, and what becomes of its orders. Internal, like all of `tso`."""
