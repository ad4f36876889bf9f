"""Networks for one window: `network(load, past, future)` gives the horizon."""
