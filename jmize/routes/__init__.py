"""How the loop is run: on the host, or compiled: nested, fused, in lanes or across devices."""
