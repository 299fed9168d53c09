from aimd_flows.cli import main

main()
