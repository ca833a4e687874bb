"""Everything that a person reads: messages, tables, advice and the HTML page."""
