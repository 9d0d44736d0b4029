"""Each panel is one group of controls in a filter widget."""
