"""The groups of controls that a filter's widget is made of."""
