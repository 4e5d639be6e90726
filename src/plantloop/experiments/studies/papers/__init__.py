"""The shipped studies: one to a module. ``shi_2013`` is the study ``shi-2013``."""
