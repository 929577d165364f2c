import sys

from pp_cdf._command.main import main

sys.exit(main())
