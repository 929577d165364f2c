import sys

from pp_cdf._cli import main

sys.exit(main())
