"""Switches that speak real OpenFlow 1.3 over loopback TCP, light enough to run 500 beside the controller.

They share no code with Forestcast's codec, so each checks the other. The unit tests use them too.
"""
