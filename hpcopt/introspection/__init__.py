"""Looks into the running process: what the code of users refers to, where it failed, and which machine it runs on."""
