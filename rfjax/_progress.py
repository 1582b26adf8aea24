"""Telling of long steps before they start. The command line prints these; a program may too."""

import logging

LOGGER = logging.getLogger("rfjax")


def announce(step: str) -> None:
    LOGGER.info(step)
