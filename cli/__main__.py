from scripnet.cli.app import main

try:
    main()
finally:
    # If Ctrl-C came within an `exec`, as when an import defines a dataclass, CPython takes it for
    # unhandled, and `python -m` dies of the signal whatever our exit code. A new `exec` undoes it.
    exec("")
