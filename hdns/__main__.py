from hdns.cli import main

main()
