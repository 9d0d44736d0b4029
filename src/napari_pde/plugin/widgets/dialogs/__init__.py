"""The windows that a widget or the reader opens."""
