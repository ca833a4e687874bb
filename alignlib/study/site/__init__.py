"""A study and the manual as one site that needs no server or network. It needs the extra `publish`."""
