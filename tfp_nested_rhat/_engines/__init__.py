"""How a function of the chains is differentiated, compiled, cut into blocks and spread over devices.

To add an engine, subclass `engine.Engine`. Only the engines that a run uses are ever imported.
"""
