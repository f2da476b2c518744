"""Where equipment and other simulators meet the grids' units, buses and branches."""
