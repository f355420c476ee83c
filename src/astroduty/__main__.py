"""The start of the ``astroduty`` command, and of ``python -m astroduty``."""

import gc


def start() -> None:
    # The libraries' objects last until exit. Collecting among them takes a fifth of a short run.
    gc.disable()  # Until the command begins its work.
    from astroduty.cli.app import main

    main()


if __name__ == "__main__":
    start()
