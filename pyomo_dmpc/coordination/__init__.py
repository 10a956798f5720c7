"""The methods that bring subsystems to an agreement, one in each file or folder."""
