from hpcopt.cli import main

main()
