"""How the loop is run: nested, as one kernel, in lanes, on threads or across devices."""
