from scripnet.cli.app import main

main()
