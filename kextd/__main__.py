from kextd.cli import main

main()
