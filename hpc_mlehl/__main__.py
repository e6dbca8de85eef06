from hpc_mlehl.cli.main import main

main()
