"""Figures. They use no pyplot, whose state is global."""
