"""The alignment loop, and the policies that choose the self-calibrating method's moves."""
