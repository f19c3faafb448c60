from petrijax.cli import main

main()
