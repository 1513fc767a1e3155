from mpp_dist.cli import main

main()
