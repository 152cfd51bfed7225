from afdmkit.cli import main

main()
