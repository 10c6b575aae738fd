import sys

from pyomo_nrb._cli import main

sys.exit(main())
