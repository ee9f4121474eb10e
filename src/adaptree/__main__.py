from adaptree.cli import main

main()
