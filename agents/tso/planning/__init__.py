"""From offers to a problem, the planners, and from a plan to orders. Internal, like all of `tso`."""
