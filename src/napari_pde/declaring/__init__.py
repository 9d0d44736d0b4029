"""How a filter is declared, and what follows from that for any filter."""
